"""What an estimator takes and gives."""

from typing import NamedTuple

from nnmon_ros.observer.outliers import Carried
from nnmon_ros.sets.interval import Array, Flags, Indices


class Estimate(NamedTuple):
    """A set that contains the state at one instant: the part of `box` that is in `zonotope`."""

    box: Array
    zonotope: Array
    outputs: Array  # a box around h(x)
    strips: tuple[Array, Array] | None = None  # H, and what the readings left for H·x
    changes: tuple[Array, ...] = ()  # of h(x) over a discrete model's last steps, newest first
    since_reset: Array | None = None  # seconds for which each state has followed the model
    pole: str | None = None  # a term of the model that is unbounded here
    carried: Carried | None = None  # the recent samples that may be outliers
    escaped: int | None = None  # a state that the last step has taken out of its range
    sectors: "Sectors | None" = None  # the fields above are then their hull


class Sectors(NamedTuple):
    """Estimates that differ in an angle, of which one at least holds the state."""

    state: int
    parts: tuple[Estimate, ...]


class Moment(NamedTuple):
    """When some of a cycle's readings were true, in seconds from the cycle's stamp."""

    outputs: Flags
    earliest: float
    latest: float
    inputs: Array  # u, w and r between then and the stamp


class Readings(NamedTuple):
    """What a cycle's samples say about h(x)."""

    truths: Array  # unbounded where there is no sample
    inputs: Array  # u, w and r at the cycle's stamp
    moments: tuple[Moment, ...]  # for the samples that are not of that instant
    serials: Indices | None = None  # how many samples each sensor has sent, the lost ones too
    firsts: Flags | None = None  # the angles that are read for the first time ever


class Correction(NamedTuple):
    """The result of taking readings in."""

    estimate: Estimate
    failed: Flags  # the readings that are impossible each on its own
    consistent: bool  # whether they are possible together
    dropped: Flags | None = None  # the readings that are proved outliers, within their budget
