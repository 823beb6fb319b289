"""Tells a kernel when to stop: at its deadline, at the end of its budget, or on Ctrl-C.

Work is counted in steps of an inner loop, so a budget ends a search at the same place each time.
"""

import time

import numpy as np
from numba import types

from nnmon_ros.sets.interval import INF, Array
from nnmon_ros.sets.jit import inner_kernel, kernel

WORK, _NEXT_LOOK, _BUDGET, _DEADLINE = range(4)
_BETWEEN_LOOKS = 5e4  # work between two looks at the clock: some microseconds
_MONOTONIC = time.CLOCK_MONOTONIC

_clock_gettime = types.ExternalFunction("clock_gettime", types.intc(types.intc, types.uintp))
_take_interrupt = types.ExternalFunction("PyOS_InterruptOccurred", types.intc())
_set_interrupt = types.ExternalFunction("PyErr_SetInterrupt", types.void())


@inner_kernel
def _now(meter: Array) -> float:
    """Read the clock into the meter's last two cells, as a `timespec`."""
    words = meter[-2:].view(np.intp)
    _clock_gettime(_MONOTONIC, words.ctypes.data)
    return float(words[0] + 1e-9 * words[1])


@kernel
def start_meter(seconds: float, budget: float) -> Array:
    """Return a meter that runs out after either limit."""
    meter = np.zeros(6)
    meter[_BUDGET], meter[_DEADLINE] = budget, _now(meter) + seconds
    return meter


@kernel
def spend(meter: Array, work: float) -> bool:
    """Count work, and say whether to stop. Once true, it stays true."""
    meter[WORK] += work
    if meter[WORK] >= meter[_NEXT_LOOK]:
        meter[_NEXT_LOOK] = meter[WORK] + _BETWEEN_LOOKS
        if _take_interrupt():
            _set_interrupt()  # Python runs its handler as soon as the kernel has returned
            meter[_BUDGET] = -INF
        if _now(meter) >= meter[_DEADLINE]:
            meter[_BUDGET] = -INF
    return bool(meter[WORK] > meter[_BUDGET])


@inner_kernel
def has_time(meter: Array, work: float) -> bool:
    """Say whether this much work will be done before the deadline, even on a slow processor."""
    return bool(_now(meter) + 1e-9 * work < meter[_DEADLINE])
