"""Proves or refutes the constraints."""

from nnmon_ros.config.schema import Constraints
from nnmon_ros.model.overt import envelope_range
from nnmon_ros.monitor.report import SAFE, UNKNOWN, UNSAFE
from nnmon_ros.sets.interval import Array


def judge(constraints: Constraints, box: Array) -> list[tuple[str, float]]:
    """Return each constraint's verdict and worst-case slack over a box of all variables."""
    function = constraints.rows.direct
    ends = envelope_range(function.tape, box, function.repeated).tolist()
    results = []
    for first in range(0, len(ends), 3):
        pair = [(*ends[k], constraints.strict[k]) for k in (first, first + 1)]
        if all(low > 0 or (low == 0 and not strict) for low, _, strict in pair):
            verdict = SAFE
        elif any(high < 0 or (high == 0 and strict) for _, high, strict in pair):
            verdict = UNSAFE
        else:
            verdict = UNKNOWN
        results.append((verdict, min(pair[0][0], pair[1][0])))
    return results
