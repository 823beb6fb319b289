"""All that one cycle is given."""

from typing import NamedTuple

from nnmon_ros.monitor.inputs.conflicts import Dispute
from nnmon_ros.monitor.inputs.past import Known, Past
from nnmon_ros.monitor.inputs.timing import Timing
from nnmon_ros.sets.interval import Array, Flags, Indices


class Straggler(NamedTuple):
    """Commands of one stamp that no cycle has taken: late ones, or more than one in a period."""

    tick: int  # of the cycle to which they belong
    offset: float  # seconds from it
    values: Array  # NaN for the other commands


class Absences(NamedTuple):
    """The inputs that have not come."""

    missing: tuple[str, ...] = ()  # overdue
    silent: tuple[str, ...] = ()  # past their timeout
    stale: bool = False  # whether all are
    awaited: tuple[str, ...] = ()  # the signals that have no value yet, and need one
    beyond: tuple[str, ...] = ()  # the outputs that read ±inf, unless `valid_when` expects it


class Observation(NamedTuple):
    """One cycle's samples, and what they say without any knowledge of the state."""

    tick: int
    stamp: int  # for the report: the tick, or the caller's own time
    values: Array  # of the outputs, then the commands; NaN if there is no sample
    truths: Array  # what the readings say of h(x); unbounded where they say nothing
    variables: Array  # a box of the layout's w, r and previous_r, with y at the samples
    step: Known  # the plant's inputs since the last cycle,
    now: Known  # around the tick,
    ahead: Known  # and over the next period
    past: Past
    duration: float = 0.0  # of that step; 0 in the first cycle
    offsets: Array | None = None  # of the values from the tick, in seconds; None if all are on it
    invalid: Flags | None = None  # the outputs whose `valid_when` is not proved
    resets: Flags | None = None  # the states that restart
    active: bool = True  # whether the controller is proved to drive
    amended: bool = False  # whether a command or reference has come for a cycle that has run
    restart: bool = False  # whether time has jumped since the last cycle
    timing: Timing = Timing()
    absences: Absences = Absences()
    serials: Indices | None = None  # see `Readings`
    firsts: Flags | None = None  # likewise
    stragglers: tuple[Straggler, ...] = ()
    answer: float = 0.0  # seconds from the tick at which the shield's commands count as issued
    awaits_answer: bool = False  # whether they are what will drive the plant
    extremes: Array | None = None  # per output ±inf if it reads that, else 0
    dispute: Dispute | None = None
