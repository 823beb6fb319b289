"""The command test with `shared_inputs`: at the samples themselves, and not over their box.

Where the commands and readings prove the controller's memory, a mismatch is a fault at once.
Otherwise the memory is guessed, and a mismatch is one only after several matches in a row.
"""

import time
from typing import NamedTuple

import numpy as np

from nnmon_ros.config import Config
from nnmon_ros.model.controller import Controller
from nnmon_ros.monitor.command.phase import Phase, Search
from nnmon_ros.monitor.command.samples import Choice, Sampler, Samples, stamp_of
from nnmon_ros.monitor.command.trials import EXACT, MAX_TRACKS, OFF, Bench, Trial, Trials
from nnmon_ros.monitor.inputs.buffer import NEVER
from nnmon_ros.monitor.inputs.observation import Observation
from nnmon_ros.monitor.inputs.past import Past
from nnmon_ros.monitor.inputs.sample import Span
from nnmon_ros.sets.interval import INF, Array, Flags, add, outside, point_box, unbounded_box

MATCHES = 5  # in a row that arm the test, if they are exact up to rounding
SETTLED = 50  # if they are not, and the memory is recurrent
_CLEAN = 20  # exact matches in a row that show that the commands have no noise after all
_MANY = 4  # with fewer commands, quite different samples may match by chance
_FILLED_IN = 3  # the most lost steps that are guessed at
_LEEWAY = 5  # widths of rounding by which the error of a converging memory may grow again
PATIENCE = 0.25  # seconds to prove a first mismatch, whatever the deadline
_BOTH_WAYS = np.array([-1.0, 1.0])
GUESSING = "the controller's memory is not known yet"
LACKING = "a message that the controller may have read is lacking"
TOO_MANY = "the controller may have read too many different samples; shorten `controller.latency`"


class Track(NamedTuple):
    """A guess at the memory."""

    memory: Array
    matches: int = 0  # in a row
    exact: int = 0  # the last of those that were so up to rounding


class Following(NamedTuple):
    """What the monitor knows of the controller's memory."""

    known: Array  # a box that surely contains it
    tracks: tuple[Track, ...]  # while none is armed, the first never changes its `choice`
    choice: Choice = ()  # behind the last exact match
    stamp: int = NEVER  # of the last command
    seen: int = 0  # the commands since the first
    search: Search = Search()
    failing: bool = False  # whether an armed test has failed to match since the last match


class Match(NamedTuple):
    """The result for one cycle's commands."""

    bounds: Array | None  # None if nothing is decided
    failed: Flags
    expected: Array
    unarmed: str = ""  # why


class Tracker:
    """Follows a controller step by step."""

    def __init__(self, config: Config, controller: Controller) -> None:
        self._bench = bench = Bench(config, controller)
        self._pipeline = pipeline = controller.pipeline
        self._sampler = Sampler(config, pipeline)
        self._phase = None if pipeline.clock is None else Phase(bench, pipeline.clock)
        self._first = len(config.outputs)
        self._needed = max(MATCHES, pipeline.depth, SETTLED * pipeline.recurrent)
        self._provable = pipeline.clock is None and not pipeline.recurrent
        self._remembered = np.asarray(pipeline.update.depends.any(axis=0))
        self._noisy = controller.noise[:, 1] - controller.noise[:, 0]
        self._narrow = 1e-3 + 10 * self._noisy.max(initial=0.0)
        self._passed = np.zeros(len(config.commands), np.bool_)
        size = len(pipeline.memory)
        self.start = Following(unbounded_box(size), (Track(np.zeros(size)),))
        self._warm_up()

    def _warm_up(self) -> None:
        """Reach the kernels that only a tested command does."""
        point, commands = np.zeros(self._pipeline.size), np.zeros(len(self._passed))
        trials = Trials(
            self._bench, Samples(point, (), False), [self.start.tracks[0].memory], commands
        )
        trial = trials.run(0, ())
        self._bench.memory_after(self._bench.corrected(trial, commands)[0])
        self._pipeline.memory_behind(point_box(point), trials.allowed(trial))
        outside(commands, trial.near)

    def _is_proved(self, known: Array) -> bool:
        return self._provable and bool((known[:, 1] - known[:, 0] < self._narrow).all())

    def _is_armed(self, track: Track) -> bool:
        return track.exact >= MATCHES or track.matches >= self._needed

    def step(
        self, state: Following, observation: Observation, window: Span, deadline: float
    ) -> tuple[Following, Match]:
        """Test a cycle's commands, whose samples were the latest at some time in `window`."""
        commands, stamp = observation.values[self._first :], stamp_of(observation, self._first)
        nothing, past = Match(None, self._passed, commands * np.nan), observation.past
        if not observation.active:
            return self.start, nothing
        follows = stamp is not None and state.stamp != NEVER
        lost = self._sampler.lost(past, state.stamp, stamp or 0) if follows else 0
        if stamp is None or lost < 0 or np.isinf(commands).any():
            armed = self._is_proved(state.known) or any(map(self._is_armed, state.tracks))
            return state, nothing if armed else _undecided(nothing, GUESSING)
        if lost:
            state = self._caught_up(state, past, window, lost, stamp - state.stamp)
        samples = self._sampler.during(past, window)
        if np.isnan(samples.point).any():
            return state, _undecided(nothing, LACKING)
        return self._tested(state._replace(stamp=stamp), samples, commands, deadline)

    def _caught_up(
        self, state: Following, past: Past, window: Span, lost: int, gap: int
    ) -> Following:
        """Allow for steps between two commands. The controller may have paused or restarted."""
        paused = state.tracks[0].memory
        memory, clock = paused.copy(), self._pipeline.clock
        for back in range(min(lost, _FILLED_IN), 0, -1):
            shift = back * gap // (lost + 1)
            samples = self._sampler.during(past, Span(window.start - shift, window.end - shift))
            point = samples.at(samples.fitted(state.choice))
            point[self._bench.memory] = memory
            self._pipeline.run(point)
            memory = self._bench.memory_after(point)
        if clock is not None:
            memory[clock] = paused[clock] + lost
        tracks = _distinct([Track(memory), Track(paused), *self.start.tracks])
        return self.start._replace(tracks=tracks, choice=state.choice, seen=state.seen + lost)

    def _tested(
        self, state: Following, samples: Samples, commands: Array, deadline: float
    ) -> tuple[Following, Match]:
        tracks, proved = state.tracks, self._is_proved(state.known)
        if proved:
            memory = np.minimum(np.maximum(tracks[0].memory, state.known[:, 0]), state.known[:, 1])
            tracks = (Track(memory, self._needed),)
        armed, known = any(map(self._is_armed, tracks)), self._known_after(state, samples, commands)
        trials = Trials(self._bench, samples, [track.memory for track in tracks], commands)
        usual = samples.fitted(state.choice)
        settled = self._is_proved(known) or self._is_told(trials.run(0, usual), samples, commands)
        for track in range(len(tracks)):
            trials.descend(track, usual, not settled, deadline)
        if len(commands) < _MANY and not settled:
            trials.exhaust(deadline)
        due = deadline if state.failing else max(deadline, time.monotonic() + PATIENCE)
        if proved and self._bench.boundable:
            found, match = self._proof(trials, samples, state.known, commands, due)
        else:
            found, match = self._judged(trials, samples, state.known, commands, armed, due)
        tracks, point = self._next_tracks(tracks, trials, found, usual, samples, commands)
        if match.failed.any():  # then the controller may remember what it should have sent
            own = Track(self._bench.memory_after(trials.likeliest.point))
            known, tracks = self.start.known, (*tracks, own)
        search = Search()
        if self._phase and not any(map(self._is_armed, tracks)):
            search = self._phase.noted(state.search, point)
            if not found:
                search, better = self._phase.improve(search, state.seen, deadline)
                tracks = tracks if better is None else (Track(better), *tracks[1:])
        choice = found[0].choice if found and found[0].fit == EXACT else state.choice
        failing = (state.failing or armed) and not found
        return Following(known, tracks, choice, state.stamp, state.seen + 1, search, failing), match

    def _keeps_samples(self, samples: Samples) -> bool:
        return any(self._remembered[stream.variables].any() for stream in samples.streams)

    def _is_told(self, trial: Trial, samples: Samples, commands: Array) -> bool:
        """Say whether the commands give the next memory, whichever samples were read."""
        if not samples.streams or self._pipeline.recurrent or self._keeps_samples(samples):
            return False
        action = self._pipeline.action_behind(point_box(trial.point), point_box(commands))
        return bool(np.isfinite(action).all())

    def _known_after(self, state: Following, samples: Samples, commands: Array) -> Array:
        """Enclose the next memory by the samples and commands alone."""
        pipeline = self._pipeline
        if not (self._provable and len(state.known)):
            return state.known
        if self._keeps_samples(samples):
            return self.start.known
        box = samples.box()
        if samples.unsure:
            box[: pipeline.layout.size] = -INF, INF
        box[pipeline.memory] = state.known
        for stage in pipeline.stages:
            box[stage.outputs] = -INF, INF
        return pipeline.memory_behind(box, add(point_box(commands), self._bench.errors))

    def _proof(
        self, trials: Trials, samples: Samples, known: Array, commands: Array, deadline: float
    ) -> tuple[list[Trial], Match]:
        """Decide by the network's bounds, for a memory that is proved."""
        best = trials.best
        bounds = trials.bounds([[rank] for rank in best.choice], known)
        if outside(commands, bounds).any():
            witness = False if samples.unsure else trials.witness(known, deadline)
            if witness is True:
                best = trials.likeliest
                bounds = trials.bounds([[rank] for rank in best.choice], known)
                return [], Match(bounds, outside(commands, bounds), self._own(best))
            if witness is False:
                reason = LACKING if samples.unsure else TOO_MANY
                return [], Match(None, self._passed, self._own(best), reason)
            best = trials.run(0, witness)
            bounds = trials.bounds([[rank] for rank in witness], known)
        return _alike(trials, best), Match(bounds, self._passed, self._own(best))

    def _judged(
        self,
        trials: Trials,
        samples: Samples,
        known: Array,
        commands: Array,
        armed: bool,
        deadline: float,
    ) -> tuple[list[Trial], Match]:
        """Decide by runs. A fault must lie beyond the error that earlier matches could hide."""
        best = trials.best
        bounds, complete = trials.allowed(best), False
        if armed and outside(commands, bounds).any():
            complete = trials.exhaust(deadline)
            best = trials.likeliest
            bounds = trials.allowed(best)
        fits = best.error < INF and not outside(commands, bounds).any()
        found, match = _alike(trials, best) * fits, Match(None, self._passed, self._own(best))
        if not armed:
            return found, _undecided(match, GUESSING)
        if self._is_proved(known):
            hidden = np.full(len(bounds), 0.0 if fits else self._spread(best, known))
        else:
            hidden = _LEEWAY * (best.near[:, 1] - best.near[:, 0]) + self._noisy
        bounds = add(bounds, hidden[:, None] * _BOTH_WAYS)
        if fits:
            return found, match._replace(bounds=bounds)
        if samples.unsure or not complete:
            return [], _undecided(match, LACKING if samples.unsure else TOO_MANY)
        reach = (bounds[:, 1] - bounds[:, 0]) / 2
        others = (trial for trial in trials.done.values() if trial is not best)
        if self._bench.jumps(best.point) or any(
            (np.abs(self._own(trial) - commands) <= reach).all() for trial in others
        ):
            return [], _undecided(match, GUESSING)
        return [], Match(bounds, outside(commands, bounds), match.expected)

    def _spread(self, trial: Trial, known: Array) -> float:
        """Estimate what the width of a proved memory does to the commands."""
        point = trial.point.copy()
        point[self._bench.memory] = known[:, 0]
        lowest = self._pipeline.run(point)
        point[self._bench.memory] = known[:, 1]
        return 2 * float(np.nan_to_num(np.abs(self._pipeline.run(point) - lowest).max()))

    def _own(self, trial: Trial) -> Array:
        commands: Array = trial.point[self._pipeline.layout.u]
        return commands

    def _next_tracks(
        self,
        tracks: tuple[Track, ...],
        trials: Trials,
        found: list[Trial],
        usual: Choice,
        samples: Samples,
        commands: Array,
    ) -> tuple[tuple[Track, ...], Array]:
        """Return the guesses at the next memory, and the step's vector behind the first."""
        bench, kept = self._bench, []
        exacts = [trial for trial in found if trial.fit == EXACT]
        if exacts and tracks[exacts[0].track].exact >= _CLEAN:
            found = exacts
        for trial in found or [trials.best]:
            point, telling = bench.corrected(trial, commands)
            _, matches, exact = tracks[trial.track]
            if not found or (samples.unsure and not (telling and trial.fit == EXACT)):
                matches = exact = 0
            elif telling:
                matches, exact = matches + 1, (exact + 1) * (trial.fit == EXACT)
            kept.append(Track(bench.memory_after(point), matches, exact))
        distinct = _distinct(kept)
        if len(distinct) > MAX_TRACKS or len(found) > 4 * MAX_TRACKS:
            few = len(exacts) <= MAX_TRACKS
            distinct = tuple(Track(t.memory, 0, t.exact * few) for t in distinct[:MAX_TRACKS])
        if any(map(self._is_armed, distinct)):
            return distinct, point
        # Under a wrong memory the best fit can mislead, so one guess keeps to the usual samples.
        point = bench.corrected(trials.run(0, usual), commands)[0]
        return _distinct([Track(bench.memory_after(point)), *distinct]), point


def _undecided(match: Match, reason: str) -> Match:
    return match._replace(bounds=None, unarmed=reason)


def _alike(trials: Trials, best: Trial) -> list[Trial]:
    """Return a trial, and all others that match."""
    return [best, *(t for t in sorted(trials.done.values()) if t.fit != OFF and t is not best)]


def _distinct(tracks: list[Track]) -> tuple[Track, ...]:
    """Merge the guesses that differ only by rounding."""
    kept = tracks[:1]
    for track in tracks[1:]:
        close = 1e-5 * (1 + np.minimum(np.abs(track.memory), 100))
        for k, other in enumerate(kept):
            if (np.abs(other.memory - track.memory) <= close).all():
                kept[k] = max(other, track, key=lambda guess: guess[1:])
                break
        else:
            kept.append(track)
    return tuple(kept)
