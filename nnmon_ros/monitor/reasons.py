"""Says why each cause holds, with the numbers."""

import math
from collections.abc import Iterator

import numpy as np

from nnmon_ros.config import Config
from nnmon_ros.model.sensors import readings_of
from nnmon_ros.monitor.alarm import UNKNOWN, UNPROVED, UNSAFE
from nnmon_ros.monitor.draft import Draft
from nnmon_ros.monitor.estimation.culprits import INITIAL
from nnmon_ros.monitor.inputs.sample import SECOND
from nnmon_ros.sets.interval import Array, published

_MOST = 4  # signals or constraints in one line


def _between(low: float, high: float) -> str:
    """Write an interval with enough digits to show its width."""
    ratio = max(abs(low), abs(high)) / (high - low) if 0 < high - low < math.inf else 1.0
    digits = min(max(math.ceil(math.log10(max(ratio, 1.0))) + 1, 4), 15)
    return f"{low:.{digits}g} to {high:.{digits}g}"


def _listed(parts: list[str]) -> str:
    more = [f"and {len(parts) - _MOST} more"] if len(parts) > _MOST else []
    return "; ".join(parts[:_MOST] + more)


def _failure(name: str, verb: str, value: float, box: Array) -> str:
    return f"{name} {verb} {value:.7g}, where {_between(*box)} was possible"


def _fault(config: Config, draft: Draft) -> Iterator[str]:
    layout, finding, known, parts = config.plant.layout, draft.finding, draft.belief.known, []
    for name, stamp, first, second in draft.conflicts:
        parts.append(
            f"{name} was both {first:.7g} and {second:.7g} at {stamp / SECOND:.3f} s; "
            "do two publishers disagree?"
        )
    if finding.predicted is not None:
        possible = published(readings_of(finding.predicted, config.sensors.noise))
        for k in np.flatnonzero(finding.failed).tolist():
            parts.append(
                _failure(layout.outputs[k], "read", draft.observation.values[k], possible[k])
            )
    for k, value, bounds in draft.failures:
        parts.append(_failure(layout.commands[k], "was", value, published(bounds[None])[0]))
    if finding.prior and finding.prior.escaped is not None:
        parts.append(f"{layout.states[finding.prior.escaped]} has left its `range`")
    if parts or draft.fault:
        yield _listed(parts) or "the readings are impossible together"
    if draft.suspects:
        yield f"suspect: {', '.join(draft.suspects)}"
    if INITIAL in known.suspects:
        keys = (f"state.{n}.initial" for n in layout.states)
        yield "the start may be outside " + ", ".join(k for k in keys if k in config.parameters)
    if known.held:
        yield f"{', '.join(known.held)} stays suspect until it is seen to recover, or `~/reset`"


def _line(config: Config, draft: Draft, cause: str) -> str:
    safety = draft.safety.items()
    if cause == "fault":
        return "; ".join(_fault(config, draft))
    if cause == "silent":
        return f"no fresh sample of {', '.join(draft.observation.absences.silent)}"
    if cause in (UNSAFE, UNKNOWN):
        verb = "is broken" if cause == UNSAFE else "is not proved"
        close = [f"{name} reads -inf: too close" for name in draft.too_close if cause == UNSAFE]
        return _listed(
            close
            + [
                f"{name} {verb}{' next cycle' * (v.now != cause)}, margin {v.margin:.4g}"
                for name, v in safety
                if cause in v[:2]
            ]
        )
    if cause == UNPROVED and draft.belief.guard:
        return draft.belief.guard.trouble
    if cause == "safe_for":
        wanted = config.alarm.min_safe_for
        short = ((name, v.safe_for) for name, v in safety if v.safe_for < wanted)
        return _listed([f"{name} is proved for {s:g} s of {wanted:g} s" for name, s in short])
    return {"lost": draft.belief.known.lost, "blind": _listed(list(draft.blind))}[cause]


def reasons_of(config: Config, draft: Draft) -> tuple[str, ...]:
    """Return a line for each cause that holds."""
    return tuple(f"{cause}: {_line(config, draft, cause)}" for cause in draft.holding)
