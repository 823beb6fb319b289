"""The owner of time: turns samples into observations, for the node, replay and `Monitor.step`."""

import math
from collections import Counter, deque
from collections.abc import Iterable, Iterator

import numpy as np

from nnmon_ros.config import Config
from nnmon_ros.monitor.inputs.assembly import Assembly
from nnmon_ros.monitor.inputs.buffer import (
    ALWAYS,
    NEVER,
    NEVER_WAIT,
    USED,
    WHILE_IT_COMES,
    empty_buffer,
    is_complete,
    record,
    record_all,
)
from nnmon_ros.monitor.inputs.clock import Clock, grace
from nnmon_ros.monitor.inputs.conflicts import Conflicts
from nnmon_ros.monitor.inputs.lag import Lag
from nnmon_ros.monitor.inputs.observation import Observation, Straggler
from nnmon_ros.monitor.inputs.sample import (
    DISTINCT,
    SAME_INSTANT,
    SECOND,
    Sample,
    Unstamped,
    nanoseconds,
)
from nnmon_ros.monitor.inputs.silence import Silence
from nnmon_ros.monitor.inputs.timing import History
from nnmon_ros.sets.interval import Array

_LATEST = 2**62 - 1  # nanoseconds, in the year 2116


class Aligner:
    """Groups samples into cycles that are one period apart in message time.

    Samples come one by one through `add`, or a cycle's at once through `at`. `arrival` and `now`
    are nanoseconds on the receiver's clock. It only decides how long a cycle waits, so the same
    samples give the same numbers at any pace.
    """

    def __init__(self, config: Config, drives: bool = False) -> None:
        """With `drives`, an enforcing shield's commands come by `answer`, and not as samples."""
        self._config, self._kinds = config, [source.kind for source in config.inputs]
        self._optional = np.array([kind == "reference" for kind in self._kinds])
        self._given = np.flatnonzero(self._optional).tolist()
        for command in config.commands:  # behind a multiplexer, the policy may rest
            self._optional[config.places[command.name]] = command.applied
        self._own = [config.places[name] for name in config.shielded]
        self._awaited = np.where(self._optional, WHILE_IT_COMES, ALWAYS)
        self._awaited[self._own] = NEVER_WAIT if drives else WHILE_IT_COMES
        self._drives, self._grace = drives and bool(self._own), grace(config)
        self._clocked = self._drives and bool(config.shield and config.shield.live)
        self._transit = self._answer = 0  # arrival − stamp of the last sample; see `answer`
        self.silence = Silence(config)
        self.counts = Counter(duplicates=0, stragglers=0, restarts=0)
        self.warnings: dict[tuple[str, str], tuple[str, int]] = {}  # with the last cause's arrival
        self.conflicts = Conflicts(config)
        self.arrivals: list[int | None] = [None] * len(config.inputs)
        self._held = np.full(len(config.inputs), math.nan)  # the last value of each reference
        self._off: dict[int, bool] = {}  # the signals whose last stamp was far from its arrival
        self._history = History(config)
        self._policy = {
            config.places[name]: k for k, name in enumerate(config.plant.layout.commands)
        }
        self._ready: deque[Observation] = deque()  # from before a jump
        self._begin_run()

    def _begin_run(self) -> None:
        self._clock, self._buffer = Clock(self._config), empty_buffer(self._config)
        self._assembly = Assembly(
            self._config, self._buffer, self._history, self.counts["restarts"] > 0
        )
        self._lag, self._stride = Lag(self._config), 1
        self._commands: list[tuple[int, int, int, float]] = []  # cycle, slot, signal and value
        self._stamps: dict[int, int] = {}  # the last one of each signal
        self._jumpers: dict[int, tuple[Sample, int]] = {}  # a sample out of line, and its arrival
        self._latest: dict[int, tuple[int, int, float]] = {}  # a reference's slot, stamp and value
        self._waits: dict[int, float] = {}  # until when the coming cycles that have a sample wait

    def _restart(self, first: Iterable[tuple[Sample, int]] = ()) -> bool:
        while self._waits:
            self._ready.append(self._observe(math.inf))
        self._history.restart()
        self.conflicts.restart()
        self.counts["restarts"] += 1
        self._begin_run()
        for sample, arrival in first:
            self.add([sample], arrival)
        return True

    def at(self, stamp: int, values: Array) -> Iterator[Observation]:
        """Yield the cycles that were skipped, and then the one with these values of the inputs."""
        if self._clock.origin is not None and not self._clock.follows(stamp, self._clock.newest):
            self._restart()
        clock, first = self._clock, self._clock.origin is None
        if first:
            clock.start(stamp)
            clock.next = 1
        *skipped, tick = [stamp] if first else clock.advance_to(stamp)
        for signal in self._given:
            if math.isfinite(value := values[signal]):
                self._held[signal] = value
            elif first:  # after a restart, a reference keeps its last value
                values[signal] = self._held[signal]
        for missed in skipped:
            yield self._answerable(self._assembly.observe(missed, missed))
        if record_all(self._buffer, tick, values):
            for signal in np.flatnonzero(np.isinf(values)).tolist():
                self._assembly.extremes.add(signal, tick, values[signal])
        yield self._answerable(self._assembly.observe(tick, stamp))

    def add(self, samples: Iterable[Sample], arrival: int) -> None:
        """Take the samples of one message. Names that are not inputs are ignored."""
        places = self._config.places
        for sample in samples:
            signal = places.get(sample.name)
            if signal is None:
                continue
            if not abs(sample.stamp) < _LATEST:
                self._warn(
                    sample.name, arrival, "range", "are beyond the year 2116; they are dropped"
                )
            elif self._kinds[signal] == "reference":
                self._add_reference(signal, sample, arrival)
            elif self._clock.origin is None and signal in self._own:
                continue  # a shield that waits for data does not set the ticks
            elif self._is_current(signal, sample, arrival):
                self._add(signal, sample, arrival)

    def _warn(self, name: str, arrival: int, kind: str, text: str) -> None:
        self.warnings[name, kind] = f"the stamps of `{name}` {text}", arrival

    def lasting_warnings(self, now: int) -> Iterator[str]:
        """Yield those whose cause has been seen within a second, or the signal's timeout."""
        for (name, _), (text, arrival) in self.warnings.items():
            timeout = self._config.inputs[self._config.places[name]].timeout
            if abs(now - arrival) <= (timeout if 1 < timeout < math.inf else 1) * SECOND:
                yield text

    def _is_current(self, signal: int, sample: Sample, arrival: int) -> bool:
        """Restart if the sample shows that time has jumped. False if it is of another clock."""
        name, stamp, _ = sample
        was_off = self._off.pop(signal, False)
        if stamp == 0 and (self._stamps.get(signal) == 0 or arrival > self._clock.gap):
            self._warn(
                name, arrival, "zero", "are zero; fill in the header, or name a `stamp` field"
            )
        elif abs(stamp - arrival) > max(self._clock.setback, self.silence.timeout * SECOND):
            side = "ahead of" if stamp > arrival else "behind"
            offset = f"{abs(stamp - arrival) / SECOND:.3g} s {side} the receiver's clock"
            self._off[signal] = True
            if was_off:  # one alone is merely late
                advice = "check the clocks and `use_sim_time`"
                self._warn(name, arrival, "clock", f"are {offset}; {advice}")
        if self._clock.origin is not None and not self._follows(signal, sample, arrival):
            return False
        if self._clock.origin is None:
            self._clock.start(stamp)
            record_all(self._buffer, stamp - self._clock.gap, self._held)  # these hold since before
        return True

    def _follows(self, signal: int, sample: Sample, arrival: int) -> bool:
        """One stamp out of line may be a straggler or a glitch. It is a jump if the next agrees."""
        stamp, own, clock = sample.stamp, self._stamps.get(signal), self._clock
        if own is not None and signal in self._jumpers:
            first = self._jumpers[signal][0].stamp
            if 0 < stamp - first <= clock.gap and (first > own or stamp < own):
                return self._restart(self._jumpers.values())
            del self._jumpers[signal]
            self.counts["stragglers"] += 1
        if clock.follows(stamp, clock.newest):
            return True
        if arrival - (self.silence.arrival or 0) > clock.gap:
            return self._restart()
        if own is not None and not clock.follows(stamp, own):
            self._jumpers[signal] = sample, arrival
            return False
        if own is not None and stamp < clock.newest:
            return True  # merely old: a straggler, or within its timeout
        self._warn(
            sample.name, arrival, "apart", "are far from the other inputs'; they are dropped"
        )
        self.counts["stragglers"] += 1
        return False

    def _add(self, signal: int, sample: Sample, arrival: int) -> None:
        (name, stamp, value), clock = sample, self._clock
        cycle, tick, slot = clock.place(stamp)
        is_repeat = stamp == self._stamps.get(signal)
        self._stamps[signal], clock.newest = stamp, max(clock.newest, stamp)
        self._lag.note(signal, stamp, arrival)
        if stamp == clock.newest:  # a straggler must not put the next answer off
            self._transit = arrival - stamp
        if self._is_conflict(signal, sample, slot):
            if cycle == clock.next - 1:  # the next cycle must tell of it, even if no sample comes
                self._waits.setdefault(clock.next, arrival + 2 * clock.period)
            return
        if cycle < clock.next and not self._is_usable(signal, slot):
            self.counts["duplicates" if is_repeat else "stragglers"] += 1
            return
        if not record(self._buffer, signal, tick, slot, stamp, value):
            self.counts["duplicates"] += 1
            return
        if self.silence.arrival is None:
            self.silence.last_cycle = arrival
        self.silence.arrival = arrival
        if value == value:
            self.arrivals[signal] = arrival
        if math.isinf(value):
            self._assembly.extremes.add(signal, slot, value)
        if self._kinds[signal] == "command":
            self._assembly.amended |= slot < clock.tick(clock.next - 1)
            if signal in self._policy and value == value:
                self._commands.append((cycle, slot, signal, value))
        if cycle >= clock.next:
            end = arrival + max(tick - stamp, 0) + clock.period / 2
            self._waits[cycle] = min(self._waits.get(cycle, end), end)
        if not self._buffer.timed and abs(stamp - tick) > clock.period / 4:
            self._warn(name, arrival, "tick", "are far off the tick; use `time_model: continuous`")

    def _is_conflict(self, signal: int, sample: Sample, slot: int) -> bool:
        """Compare a sample with the others of its stamp. One of zero was never filled in."""
        (_, stamp, value), clock, buffer = sample, self._clock, self._buffer
        comparable = type(sample) is not Unstamped and stamp and math.isfinite(value)
        of_this_run = clock.newest - stamp <= clock.setback
        if not (comparable and of_this_run and self.conflicts.add(signal, stamp, value)):
            return False
        if buffer.commands[signal]:  # either may act: as with an infinite one, there is no telling
            buffer.values[signal, buffer.slots[signal] == slot] = math.inf
            self._assembly.amended |= slot < clock.tick(clock.next - 1)
        return True

    def _is_usable(self, signal: int, slot: int) -> bool:
        """Say whether a sample whose cycle has run can still help."""
        buffer, last = self._buffer, self._clock.tick(self._clock.next - 1)
        timeout = self._config.inputs[signal].timeout * SECOND
        if self._kinds[signal] == "command":  # it is still tested
            return slot >= last - max(timeout, buffer.period)
        return buffer.timed and slot > max(buffer.meta[signal, USED], last - timeout)

    def _add_reference(self, signal: int, sample: Sample, arrival: int) -> None:
        """A reference may be latched, long ago or on another clock. Then it counts from now."""
        if not math.isfinite(sample.value):
            return
        self.arrivals[signal], clock = arrival, self._clock
        if clock.origin is None:
            self._held[signal] = sample.value
            return
        near = clock.follows(sample.stamp, clock.newest)
        stamp = sample.stamp if near else clock.newest
        _, tick, slot = clock.place(stamp)
        last_slot, last_stamp, last_value = self._latest.get(signal, (NEVER, NEVER, math.nan))
        if stamp >= last_stamp or not near:
            self._held[signal] = sample.value
            if slot <= last_slot:  # the newest value must hold, even if it shares a tick
                slot = last_slot + DISTINCT * (sample.value != last_value)
            self._latest[signal] = slot, stamp, sample.value
        record(self._buffer, signal, tick, slot, stamp, sample.value)
        if clock.next and slot < clock.tick(clock.next - 1) + clock.period / 2:
            self._assembly.amended = True

    def _answerable(self, observation: Observation, waited: bool = False) -> Observation:
        """Say when the shield answers: once the cycle's last sample is in, or its wait is over."""
        if self._config.shield is None:
            return observation
        seconds = 0.0 if observation.offsets is None else max(float(observation.offsets.max()), 0.0)
        seconds = max(seconds, self._grace * waited)
        self._answer = observation.tick + nanoseconds(seconds)
        awaits = self._drives and not observation.past.has_commands_since(observation.tick)
        return observation._replace(answer=seconds, awaits_answer=awaits)

    def answer(self, commands: Iterable[float]) -> int:
        """Note that the last cycle's shielded commands have gone out, and return their stamp."""
        stamp, last = self._answer, self._assembly.last
        if self._drives and last and not last.past.has_commands_since(last.tick):
            for signal, value in zip(self._own, commands, strict=True):
                record(self._buffer, signal, last.tick, stamp, stamp, value)
                self._buffer.meta[signal, USED] = stamp
        return stamp

    def interject(self, commands: Iterable[float], now: int) -> int:
        """Note that shielded commands have gone out between cycles, and return their stamp.

        The stamps do not say when they took over, so the last answer is unknown if it differs.
        """
        buffer, stamp = self._buffer, now - self._transit
        for signal, value in zip(self._own, commands, strict=True):
            last = buffer.slots[signal] == buffer.meta[signal, USED]
            if (buffer.values[signal, last] != value).any():
                buffer.values[signal, last], self._assembly.amended = math.inf, True
        is_early = -2 * SAME_INSTANT < self._answer - stamp < buffer.period
        return self._answer + 2 * SAME_INSTANT if is_early and self._assembly.last else stamp

    @property
    def keeps_time(self) -> bool:
        """Whether the next cycle will run by the receiver's clock, even if no sample comes."""
        return self._clocked and bool(self._waits)

    def due(self) -> int | None:
        """Return when the next cycle stops waiting; None if it has no sample yet."""
        return math.ceil(min(self._waits.values())) if self._waits else None

    def is_ready(self, now: float) -> bool:
        """Say whether the next cycle is complete, or has waited half a period."""
        if self._ready or not self._waits:
            return bool(self._ready)
        if now >= min(self._waits.values()):
            return True
        return is_complete(self._buffer, self._clock.tick(self._clock.next), self._awaited)

    def pop(self, now: float, hurry: bool = False) -> Observation:
        """Return the next cycle's observation. With `hurry`, a gap is crossed in strides."""
        if self._ready:
            return self._ready.popleft()
        clock = self._clock
        if hurry and self._waits and (empty := min(self._waits) - clock.next) > 1:
            self._stride = max(self._stride, clock.stride(empty))
            clock.next += min(self._stride, empty) - 1
        else:
            self._stride = 1
        if not self._clocked:
            return self._answerable(self._observe(now))
        waited = not is_complete(self._buffer, clock.tick(clock.next), self._awaited)
        observation, tick = self._observe(now), clock.tick(clock.next)
        if clock.follows(tick, clock.newest):  # a live shield answers even if nothing comes
            end = tick + self._transit + clock.period / 2
            self._waits[clock.next] = min(self._waits.get(clock.next, end), end)
        return self._answerable(observation, waited)

    def _observe(self, now: float) -> Observation:
        clock, tick = self._clock, self._clock.tick(self._clock.next)
        self._waits.pop(clock.next, None)
        clock.next, self.silence.last_cycle = clock.next + 1, self.silence.arrival or 0
        dispute = self.conflicts.dispute(self._buffer.period)
        observation = self._assembly.observe(tick, tick, self._lag.old(now), dispute)
        if stragglers := self._stragglers():
            return observation._replace(stragglers=stragglers)
        return observation

    def _stragglers(self) -> tuple[Straggler, ...]:
        """Return the commands up to the last cycle that it has not taken."""
        clock, meta, found = self._clock, self._buffer.meta, dict[int, Straggler]()
        commands, self._commands = self._commands, []
        for command in commands:
            cycle, slot, signal, value = command
            if cycle >= clock.next:
                self._commands.append(command)
            elif slot != meta[signal, USED]:
                if slot not in found:
                    tick, blank = clock.tick(cycle), np.full(len(self._policy), math.nan)
                    found[slot] = Straggler(tick, (slot - tick) / SECOND, blank)
                found[slot].values[self._policy[signal]] = value
        return tuple(found.values())
