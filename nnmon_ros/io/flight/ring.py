"""Keeps the last inputs, and cuts a recording out of them around each alarm."""

import math
import pickle
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

SECOND = 10**9
MAX_BYTES = 64 << 20  # in memory; beyond it a recording is shorter than was asked for
LONGEST = 60 * SECOND  # for which further alarms prolong a recording
_OVERHEAD = 200  # bytes that Python needs for a frame, beyond its data

Value = tuple[str, int, float]  # a sample: name, stamp and value
Message = tuple[int, list[Value]]  # with its time of arrival
Box = list[list[float]]


class Setup(NamedTuple):
    """All that the recorder's process knows of the configuration. Times are nanoseconds."""

    folder: str
    before: int
    after: int
    period: int
    window: int  # a longer gap restarts the monitor
    parameters: str  # the parameter file, but for `state.N.initial`
    states: tuple[str, ...]
    initial: Box
    ranges: Box
    outputs: tuple[str, ...]
    references: frozenset[str]
    reach: dict[str, int]  # of the other inputs: how long before a first cycle a sample is of use


class Start(NamedTuple):
    """Where a replay can begin: a cycle's tick and state. With no tick, at any first sample."""

    tick: int | None
    state: Box


class Frame(NamedTuple):
    """What one turn of the node's loop took in and found."""

    now: int
    messages: list[Message]
    start: Start | None
    causes: tuple[str, ...]  # those that are new in the alarm
    stale: bool


@dataclass
class Recording:
    """The messages around one or more alarms."""

    cause: str  # of the first
    first: int
    until: int
    start: Start
    messages: list[Message]


class Ring:
    """The frames since a start that is `before` old."""

    def __init__(self, setup: Setup) -> None:
        self._setup = setup
        self._frames: deque[tuple[int, bytes]] = deque()  # pickled, which takes a tenth the room
        self._starts: deque[tuple[float, Start]] = deque([(-math.inf, Start(None, setup.initial))])
        self._held: dict[str, Value] = {}  # each reference's last sample before those frames
        self._pending: Recording | None = None
        self._bytes, self._now, self._stale = 0, 0, False

    def add(self, data: bytes) -> Iterator[Recording]:
        """Take a pickled frame, or None for a break in them. Yield what is complete by now."""
        frame: Frame | None = pickle.loads(data)
        if frame is None or frame.now < self._now - SECOND:
            yield from self.finish()
            self._shrink_to(0)
        if frame is None:
            return
        pending, self._now = self._pending, frame.now
        if pending and (
            frame.now > pending.until
            or self._bytes > MAX_BYTES
            or (frame.causes and frame.now > pending.first + LONGEST)
        ):
            yield from self.finish()
        if not self._pending:
            self._forget()
        self._stale = frame.stale
        if frame.messages:
            self._frames.append((frame.now, data))
            self._bytes += len(data) + _OVERHEAD
        if frame.causes:
            start = self._starts[0][1]
            self._pending = self._pending or Recording(frame.causes[0], frame.now, 0, start, [])
            self._pending.until = frame.now + self._setup.after
        if frame.start:
            self._starts.append((frame.now, frame.start))

    def _forget(self) -> None:
        starts, setup = self._starts, self._setup
        while len(starts) > 1 and starts[1][0] <= self._now - setup.before:
            starts.popleft()
        while self._frames and self._frames[0][0] < starts[0][0] - SECOND - 2 * setup.period:
            self._drop()
        if self._bytes > MAX_BYTES // 2:
            self._shrink_to(MAX_BYTES // 2)

    def _drop(self) -> None:
        _, data = self._frames.popleft()
        self._bytes -= len(data) + _OVERHEAD
        for _, values in pickle.loads(data).messages:
            self._hold(self._held, values)

    def _hold(self, held: dict[str, Value], values: list[Value]) -> None:
        held |= {v[0]: v for v in values if v[0] in self._setup.references and math.isfinite(v[2])}

    def _shrink_to(self, size: int) -> None:
        while self._bytes > size:
            self._drop()
        oldest = self._frames[0][0] + SECOND if self._frames else math.inf
        while self._starts and self._starts[0][0] < oldest:
            self._starts.popleft()
        if not self._starts:
            self._starts.append((-math.inf, Start(None, self._setup.ranges)))

    def finish(self) -> Iterator[Recording]:
        """Yield the recording that is under way, as far as it has come."""
        recording, self._pending = self._pending, None
        if recording and (messages := self._since(*self._starts[0])):
            recording.messages = messages + self._silence_after(messages)
            yield recording

    def _since(self, when: float, start: Start) -> list[Message]:
        """Return the messages from a start on. The first sets the references and the tick."""
        setup, held, messages = self._setup, dict(self._held), list[Message]()
        for now, data in self._frames:
            for arrival, values in pickle.loads(data).messages:
                if start.tick is not None and now <= when:
                    self._hold(held, values)
                    values = [
                        v for v in values if start.tick - v[1] <= setup.reach.get(v[0], -math.inf)
                    ]
                if values:
                    messages.append((arrival, values))
        if not messages:
            return []
        messages.sort(key=lambda message: message[0])
        first, head = messages[0][0], list(held.values())
        if start.tick is not None:
            # A replay's ticks start at its first stamp, and its first cycle waits from that on.
            head.append((setup.outputs[0], start.tick, math.nan))
            readings = ((at, v[1]) for at, own in messages for v in own if v[0] in setup.outputs)
            arrival, stamp = next(readings, (first, start.tick))
            first = max(first, arrival + min(start.tick - stamp, setup.period))
        return [(first, head), *((max(at, first), values) for at, values in messages)]

    def _silence_after(self, messages: list[Message]) -> list[Message]:
        """A replay would end with the last sample. A missing one carries it into the silence."""
        setup = self._setup
        for arrival, values in reversed(messages if self._stale else []):
            if stamps := [stamp for name, stamp, _ in values if name in setup.outputs]:
                silence = min(self._now - arrival, setup.window - setup.period)
                return [(self._now, [(setup.outputs[0], max(stamps) + silence, math.nan)])]
        return []
