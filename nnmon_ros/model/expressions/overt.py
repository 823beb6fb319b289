"""The paper's bounds on g: piecewise-linear envelopes, refined by interval arithmetic."""

import numpy as np

from nnmon_ros.model.expressions.tape import Tape, linearise, spans
from nnmon_ros.sets.interval import INF, Array, Indices, hull, intersect
from nnmon_ros.sets.jit import kernel

PIECES = 8


@kernel
def envelope_range(tape: Tape, box: Array, repeated: Indices) -> Array:
    """Enclose a function over a box.

    Where no variable repeats, each operation's exact range gives the answer: the monotone
    shortcut. Otherwise each repeated variable's interval is cut into pieces. On a piece every
    elementary function lies between two lines, the paper's optimisation over them has its optimum
    at a corner, and the result is the hull over the pieces.
    """
    result = spans(tape, box)
    for j in repeated:
        low, high = box[j, 0], box[j, 1]
        if not 0.0 < high - low < INF:
            continue
        piece, union = box.copy(), np.empty((0, 2))
        for k in range(1, PIECES + 1):
            piece[j, 1] = high if k == PIECES else min(low + (high - low) * k / PIECES, high)
            part = linearise(tape, piece)[0]
            union = part if k == 1 else hull(union, part)
            piece[j, 0] = piece[j, 1]
        result = intersect(result, union)
    return result
