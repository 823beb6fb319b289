"""The timing of one period of a rollout; `schedule.py` works it out."""

from dataclasses import dataclass

from nnmon_ros.sets.bundle import Bundle
from nnmon_ros.sets.interval import Array, Flags, Indices


@dataclass(frozen=True, eq=False)
class Schedule(Bundle):
    """One period from a tick, cut into segments in which the same slots can act."""

    lengths: Array  # seconds, per segment
    acting: Flags  # [segment, command, slot]; slot 0 is the newest
    issue: int  # the segment at whose end the next slot begins
    steady: bool  # whether a slot has one command at most
    windows: Array  # [group, 2]: when readings were true, from the anchor of `lags` periods ago
    group: Indices  # per output
    lags: Indices  # [output, 2]: least and most
    most_lag: int
    queued: Indices  # the outputs that are read with a lag
    felt: Flags  # [command, slot]: what can act in the windows; slot 0 is the one being issued
    remembered: int  # how many slots back the controller's last command may be
    anchor: float  # seconds from the tick to the next slot
    spread: float
    reach: float  # how far before its anchor a slot's readings can have been true
    handover: int  # periods after which the first slot has stopped acting
