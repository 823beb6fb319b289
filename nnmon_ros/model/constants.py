"""Folds the functions of uncertain constants into intervals.

An envelope of 1/mass is wider than its range, and its slope is of no use where only one equation
has the mass in it.
"""

from dataclasses import replace

import numpy as np

from nnmon_ros.model.expressions import elementary as ops
from nnmon_ros.model.expressions.tape import Tape, register_spans
from nnmon_ros.sets.interval import INF, Array, centred


def with_constants_folded(tape: Tape, box: Array, constants: list[int]) -> Tape:
    """Return a tape that encloses the same function, while those variables are within the box."""
    spans, one = register_spans(tape, box), tape.variables
    code, terms, fixed = tape.code.copy(), tape.terms.tolist(), {one, *constants}
    for row, (op, a, b) in enumerate(tape.code.tolist()):
        if op == ops.SUM and fixed.issuperset(int(term[0]) for term in terms[a:b]):
            fixed.add(one + row)
        elif op >= ops.SIN and a in fixed:
            middle, radius = centred(*spans[one + row])
            if radius < INF:
                fixed.add(one + row)
                code[row] = ops.SUM, len(terms), len(terms) + 1
                terms.append([one, middle, radius])
    return replace(tape, code=code, terms=np.array(terms).reshape(-1, 3))
