"""The node's end of the flight recorder. It only writes to a pipe, and never waits for that."""

import json
import math
import os
import pickle
import re
import subprocess
import sys
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress

from nnmon_ros import __version__
from nnmon_ros.config import Config
from nnmon_ros.config.file.yaml_tree import spell
from nnmon_ros.config.paths import is_relative
from nnmon_ros.config.schema import SHIELDED
from nnmon_ros.config.settings import belongs_to_ros
from nnmon_ros.io.flight.ring import Frame, Message, Setup, Start
from nnmon_ros.io.log import reference_names
from nnmon_ros.monitor import Report, Sample
from nnmon_ros.monitor.alarm import STALE
from nnmon_ros.monitor.inputs.sample import SECOND, Unstamped, nanoseconds

MAX_BACKLOG = 32 << 20  # bytes that may wait for a process that is held up by its disk
PATIENCE = 10.0  # seconds for the last recording, when the node ends
_RECENT = 16  # messages before a turn of the loop among which a cycle's last is looked for
_START_EVERY = SECOND // 4


def parameter_text(config: Config) -> str:
    """Return a parameter file that finds its models from any folder, and has no `initial`."""
    lines = [f"# The parameters of nnmon {__version__} at an alarm.", "/**:", "  ros__parameters:"]
    for name, value in config.parameters.items():
        if re.fullmatch(r"(controller|network\.[^.]+)\.model", name) and is_relative(value):
            value = os.path.realpath(config.folder / value)
        if not (belongs_to_ros(name) or re.fullmatch(r"state\..*\.initial|recorder\..*", name)):
            key = name if re.fullmatch(r"[\w.]+", name) else json.dumps(name, ensure_ascii=False)
            lines.append(f"    {key}: {spell(value)}")
    return "\n".join(lines) + "\n"


def _reach(config: Config) -> dict[str, int]:
    """A first cycle needs its own readings, and the commands that act then or are on their way."""
    period, seconds = config.period, {}
    for source in config.inputs:
        if source.kind == "output":
            seconds[source.name] = period / 2
        elif source.name in config.plant.layout.commands:  # older ones could not be tested
            seconds[source.name] = period
        elif source.kind == "command":
            seconds[source.name] = max(period, min(period + source.timeout, 1.0))
    return {name: nanoseconds(value) for name, value in seconds.items()}


def setup_of(config: Config) -> Setup:
    """Return what the recorder's process needs to know."""
    assert config.recorder is not None
    folder, before, after = config.recorder
    return Setup(
        folder=os.path.abspath(os.path.expanduser(folder)),
        before=nanoseconds(before),
        after=nanoseconds(after),
        period=nanoseconds(config.period),
        window=nanoseconds(config.window),
        parameters=parameter_text(config),
        states=config.plant.layout.states,
        initial=config.initial.tolist(),
        ranges=config.plant.ranges.tolist(),
        outputs=config.plant.layout.outputs,
        references=frozenset(reference_names(config)),
        reach=_reach(config),
    )


def _news_in(data: bytes) -> list[tuple[bool, str]]:
    return [(line[:1] == "+", line[1:]) for line in data.decode(errors="replace").splitlines()]


class Recorder:
    """Hands the inputs and the alarms to a process that keeps and writes them."""

    def __init__(self, config: Config) -> None:
        self._setup = setup_of(config)
        self._process = subprocess.Popen(
            [sys.executable, "-m", "nnmon_ros.io.flight"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))},
            cwd="/",  # or `-m` would import from the node's
            start_new_session=True,  # Ctrl-C is for the node
        )
        assert self._process.stdin and self._process.stdout
        self._out, self._in = self._process.stdin, self._process.stdout
        for pipe in (self._out, self._in):
            os.set_blocking(pipe.fileno(), False)
        with suppress(OSError):
            os.setpriority(os.PRIO_PROCESS, self._process.pid, 10)
        self._backlog, self._news = bytearray(), list[tuple[bool, str]]()
        self._causes: tuple[str, ...] = ()
        self._started = -_START_EVERY  # the tick of the last start
        self._arrivals: dict[str, int] = {}  # of each signal's last sample without a stamp
        self._recent: list[tuple[int, int]] = []  # the last messages' arrivals and stamps
        self._dropping = self._ended = False
        self._send(self._setup)

    def note(
        self,
        received: Iterable[tuple[int, str, Sequence[Sample]]],
        reports: Iterable[Report],
        now: int,
        answers: Mapping[int, int] | None = None,
    ) -> None:
        """Take the messages of one turn of the loop, and the reports that they led to.

        `answers` has, by a report's stamp, that of its shielded commands if they went out.
        """
        inputs = [(at, self._kept(samples)) for at, _, samples in received]
        stamps = ((at, own[-1][1]) for at, own in inputs if own and own[-1][0] in self._setup.reach)
        self._recent = [*self._recent[-_RECENT:], *stamps]
        shielded, new, start, report = list[Message](), list[str](), None, None
        for report in reports:
            new += [cause for cause in report.causes if cause not in self._causes]
            self._causes = report.causes
            if report.cycle_time and abs(report.stamp - self._started) >= _START_EVERY:
                state = report.state.ends() if report.valid else self._setup.ranges
                self._started, start = report.stamp, Start(report.stamp, state)
            if report.cycle_time and answers and report.stamp in answers:
                shielded.append(self._shielded(report, answers[report.stamp], now))
        if inputs or report:
            stale = report is not None and report.status == STALE
            self._send(Frame(now, shielded + inputs, start, tuple(new), stale))

    def _kept(self, samples: Sequence[Sample]) -> list[tuple[str, int, float]]:
        """Leave out a duplicate by arrival, as the monitor did. With a stamp it would conflict."""
        kept = []
        for sample in samples:
            name, stamp, value = sample
            if (
                type(sample) is Unstamped
                and name not in self._setup.references
                and math.isfinite(value)
            ):
                if self._arrivals.get(name) == stamp:
                    continue
                self._arrivals[name] = stamp
            kept.append((name, stamp, float(value)))
        return kept

    def _shielded(self, report: Report, stamp: int, now: int) -> Message:
        """Return the shield's commands as if they had come with the cycle's last sample.

        However long the answer took, a replay then has it for that cycle, and before the next.
        """
        half = self._setup.period // 2
        own = [at for at, then in self._recent if abs(then - report.stamp) <= half]
        later = (at for at, then in self._recent if then > report.stamp + half)
        values = [(SHIELDED + name, stamp, float(v)) for name, v in report.shielded.items()]
        return own[-1] if own else next(later, now), values

    def reset(self) -> None:
        """Say that the alarm was lowered, so that it is news if it comes straight back."""
        self._causes = ()

    def interrupt(self) -> None:
        """End the recording under way: the frames that follow do not join on."""
        self._send(None)

    def _send(self, item: Setup | Frame | None) -> None:
        if self._ended:
            return
        if self._dropping and not self._backlog:
            self._dropping = False
            self.interrupt()
        if not self._dropping and len(self._backlog) > MAX_BACKLOG:
            self._dropping = True
            self._news.append((False, "the recorder cannot keep up, and leaves inputs out"))
        if not self._dropping:
            data = pickle.dumps(item)
            self._backlog += len(data).to_bytes(4, "little") + data
        with suppress(BlockingIOError, BrokenPipeError):  # `news` tells of the latter
            del self._backlog[: os.write(self._out.fileno(), self._backlog)]

    def news(self) -> list[tuple[bool, str]]:
        """Return what has happened since the last call, and whether it is good."""
        news, self._news = self._news, []
        with suppress(BlockingIOError):
            news += (lines := _news_in(os.read(self._in.fileno(), 1 << 16)))
            if not (lines or self._ended):
                self._ended = True
                news.append((False, "the recorder's process has ended; restart the node"))
        return news

    def close(self) -> list[tuple[bool, str]]:
        """Have the recording under way written, and return the last news."""
        self._ended = True
        try:
            return _news_in(self._process.communicate(bytes(self._backlog), PATIENCE)[0])
        except subprocess.TimeoutExpired:
            return [(False, "the last recording is still being written")]
