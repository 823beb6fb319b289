"""What happens in a simulated run: the scripted signals, and the random ones."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from nnmon_ros.errors import InputError, located, suggest
from nnmon_ros.model.expressions.compiler import Compiler, variable, variables
from nnmon_ros.model.expressions.forms import Form, plus
from nnmon_ros.model.expressions.syntax import parse
from nnmon_ros.model.expressions.tape import evaluate
from nnmon_ros.sets.interval import Array, Interval

FAULT_KINDS = ("output", "command", "actuator")
INSIDE = 1e-6  # the share of a range by which draws avoid its ends, for the integrator's error
LEASH = 10  # periods: random disturbances take back what they gave within about twice this


@dataclass(frozen=True)
class Scenario:
    """What happens in a run. Each mapping gives expressions of `t` by name."""

    seed: int = 0
    disturbances: Mapping[str, str] = field(default_factory=dict)  # the others are random
    faults: Mapping[str, str] = field(default_factory=dict)  # by KIND.NAME; added to the signal
    references: Mapping[str, str] = field(default_factory=dict)  # the others keep their `value`
    commands: Mapping[str, str] = field(default_factory=dict)  # while no controller drives
    states: Mapping[str, str] = field(default_factory=dict)  # at the start, and at each reset
    readings: Mapping[str, str] = field(default_factory=dict)  # where there are no states
    corners: bool = False  # all that is random stays at the ends of its range
    own_noise: bool = False  # without `shared_inputs`, the controller reads other samples

    def faults_of(self, kind: str) -> dict[str, str]:
        """Return the faults of one kind, by the signal's name."""
        texts = {}
        for key, text in self.faults.items():
            own, _, name = key.partition(".")
            if own not in FAULT_KINDS:
                hint = suggest(own, FAULT_KINDS)
                raise InputError(f"fault {key}: write KIND.NAME; for KIND, {hint}")
            if own == kind:
                texts[name] = text
        return texts


def _scripted(
    names: Sequence[str], texts: Mapping[str, str], kind: str
) -> Iterator[tuple[int, str, str]]:
    """Yield index, text and label. A vector's name stands for all its elements."""
    for name, text in texts.items():
        found = [k for k, own in enumerate(names) if name in (own, own.partition("[")[0])]
        if not found:
            raise InputError(f"{kind} {name}: there is no such name; {suggest(name, names)}")
        yield from ((index, text, f"{kind} {name}") for index in found)


class Script:
    """A function of (t, values, last values) that rewrites some of the values.

    An expression can name `t`, the group's signals, its own signal as `value`, and as `last` what
    that signal was the time before.
    """

    def __init__(self, size: int) -> None:
        self._compiler = Compiler(1 + 2 * size)
        self._forms: list[Form] = [variable(1 + index) for index in range(size)]
        self._last: Array | None = None
        self._labels: dict[int, str] = {}
        self.tape = self._compiler.pack(self._forms).tape

    def replacing(
        self, names: Sequence[str], texts: Mapping[str, str], kind: str, first: int = 0
    ) -> "Script":
        """Give the signals `names`, which begin at index `first`, the values of `texts`."""
        for index, text, label in _scripted(names, texts, kind):
            self._forms[first + index] = self._lower(names, first, index, text, label)
        self.tape = self._compiler.pack(self._forms).tape
        return self

    def adding(
        self,
        names: Sequence[str],
        texts: Mapping[str, str],
        kind: str,
        limits: Sequence[Interval] = (),
    ) -> "Script":
        """Add `texts` to the first signals, and keep the sums within `limits`."""
        for index, text, label in _scripted(names, texts, kind):
            form = plus(variable(1 + index), self._lower(names, 0, index, text, label))
            self._forms[index] = self._compiler.clipped(form, limits[index]) if limits else form
        self.tape = self._compiler.pack(self._forms).tape
        return self

    def _lower(self, names: Sequence[str], first: int, index: int, text: str, label: str) -> Form:
        own = 1 + first + index
        scope = variables(names, 1 + first)
        scope |= {"value": [variable(own)], "last": [variable(own + len(self._forms))]}
        self._labels[first + index] = label
        with located(label):
            return self._compiler.lower(parse(text), scope | {"t": [variable(0)]})

    def arguments(self, time: float, values: Array) -> Array:
        """Return the variables of `tape`."""
        last = values if self._last is None else np.where(np.isnan(self._last), values, self._last)
        return np.concatenate([[time], values, last])

    def at(self, time: float, values: Array, remember: bool = True) -> Array:
        """Return the values as rewritten; if told to remember, they are the next `last`."""
        if not self._labels:
            return values
        result = evaluate(self.tape, self.arguments(time, values))
        if remember:
            self._last = result.copy()
        return result


class Draws:
    """Random points of one box."""

    def __init__(self, box: Array, random: np.random.Generator, corners: bool) -> None:
        self._low, self.width = box[:, 0].copy(), box[:, 1] - box[:, 0]
        self._random, self._corners = random, corners
        self._fixed = not self.width.any()
        self._upper = random.random(len(box)) < 0.5 if corners else np.zeros(len(box), np.bool_)

    def next(self, margin: Array | None = None) -> Array:
        """Return a point that is `margin` inside. Corners last a while, which is what hurts."""
        if self._fixed:
            return self._low.copy()
        share = self._random.random(len(self._low))
        if self._corners:
            self._upper = self._upper ^ (share < 0.25)
            share = self._upper.astype(np.float64)
        pull = INSIDE * self.width if margin is None else np.minimum(margin, self.width / 2)
        point: Array = self._low + pull + (self.width - 2 * pull) * share
        return point


class Gusts:
    """Random disturbances. They fill their ranges, and their integrals stay near zero.

    Independent draws would add up: a lead car that is pushed by them ends in reverse. So each side
    of the resting value is as likely as makes the mean zero, less what has been given to it so far.
    The resting value is zero, or the middle of a range that does not have zero inside it.
    """

    def __init__(self, box: Array, random: np.random.Generator, corners: bool) -> None:
        self._corners = Draws(box, random, corners) if corners else None
        self._random, (low, high) = random, box.T
        width = high - low
        self._low, self._width = low + INSIDE * width, (1 - 2 * INSIDE) * width
        # These three are shares of the width.
        self._rest = np.divide(-low, width, np.full(len(box), 0.5), where=(low < 0) & (high > 0))
        self._last, self._given = self._rest, np.zeros(len(box))

    def next(self, held: float) -> Array:
        """Return the next values, after the last ones have acted for `held` periods."""
        if self._corners:
            return self._corners.next()
        rest, share = self._rest, self._random.random(len(self._rest))
        self._given += held * (self._last - rest)
        upward = np.clip(rest - self._given / LEASH, INSIDE, 1 - INSIDE)
        up, down = (1 - rest) * (1 - share / upward), rest * (share - upward) / (1 - upward)
        self._last = rest + np.where(share < upward, up, -down)
        point: Array = self._low + self._width * self._last
        return point


class Delays:
    """Random delays. For a discrete model they are whole periods."""

    def __init__(
        self, spans: Array, tick: float | None, random: np.random.Generator, corners: bool
    ):
        self.least, self.any = spans[:, 0], bool(spans.any())
        self._draws, self._tick = Draws(spans, random, corners), tick
        if tick:
            self._most = np.floor(spans[:, 1] / tick + 1e-6) * tick
            self.least = np.minimum(np.ceil(spans[:, 0] / tick - 1e-6) * tick, self._most)

    def next(self) -> Array:
        """Return one delay per span."""
        delays = self._draws.next()
        if self._tick:
            delays = np.clip(np.round(delays / self._tick) * self._tick, self.least, self._most)
        return delays
