"""Tightens the linear relaxation with the paper's optimisation method, on OR-Tools.

An end goes to a solver only while it is not yet exact: first to the MILP's root relaxation, then
to the MILP. OR-Tools overshoots its time limits, so all but the smallest problems are solved in a
thread that the caller can walk away from.
"""

import threading
import time
from dataclasses import dataclass

import numpy as np

from nnmon_ros.network.exact.linear_program import make_polytope
from nnmon_ros.network.exact.milp.solvers import SOLVERS, Glop, Solver
from nnmon_ros.network.exact.reduced import (
    Aim,
    Reduced,
    aim,
    draw_lines,
    evaluate,
    input_at,
    is_narrow,
    margin_at,
    reduce_network,
    tolerance,
)
from nnmon_ros.network.exact.split.meter import spend, start_meter
from nnmon_ros.network.graph import Packed
from nnmon_ros.network.relax.passes import ERROR
from nnmon_ros.sets.interval import INF, Array, up

_FEW_ENTRIES = 400  # a root relaxation up to this size is solved on the spot
_MOST_NEURONS = 400  # under a budget or a deadline, a larger model is not even built
_WORST_SCALING = 1e6  # of a row, against its neuron's range; beyond it no solver is trusted
_SECONDS_TO_START, _SECONDS_PER_ENTRY = 0.003, 2e-6  # less than any solver needs for a MILP
_NODE_ENTRIES_PER_WORK = 0.02  # a MILP gets many times the time of `split` for the same budget


@dataclass
class _End:
    """The highest value of sign·output."""

    output: int  # counted from the last, which is −1
    sign: float
    aim: Aim
    bound: float
    attained: float
    margin: float

    @property
    def exact(self) -> bool:
        level = self.attained + self.margin
        return self.bound <= level + tolerance(min(abs(level), abs(self.bound)))


class _Job:
    """Lowers the ends' bounds, each of which is sound at every moment."""

    def __init__(
        self, net: Packed, box: Array, reduced: Reduced, ends: list[_End], deadline: float
    ) -> None:
        self._net, self._box, self._reduced, self._ends = net, box, reduced, ends
        self._polytope, self._deadline = make_polytope(reduced), deadline
        self._solver: Solver | None = None
        self.failure: Exception | None = None

    def solve(self, kind: type[Solver], nodes: float) -> None:
        """Give each end that is not exact to a solver, with a fair share of the time left."""
        ends = [end for end in self._ends if not end.exact]
        polytope = self._polytope
        start = _SECONDS_PER_ENTRY * polytope.forms.size + _SECONDS_TO_START * (kind is not Glop)
        if not ends or self._deadline - time.monotonic() < start:
            return
        if polytope.sizes.max() + np.abs(polytope.limits).max() > _WORST_SCALING:
            return
        self._solver = solver = kind(polytope, nodes)
        for done, end in enumerate(ends):
            now = time.monotonic()
            if now >= self._deadline:
                return
            share = now + (self._deadline - now) / (len(ends) - done)
            gap = 0.1 * tolerance(end.attained) / end.aim.size
            answer = solver.maximise(
                end.aim.objective, gap, self._deadline if kind is Glop else share
            )
            if answer.variables is not None:
                point = input_at(self._box, self._reduced.free, answer.variables)
                attained = evaluate(self._net, point, len(self._net.bias) + end.output, False)
                end.attained = max(end.attained, end.sign * attained)
                row = len(self._reduced.matrix) + end.output
                end.margin = max(end.margin, margin_at(self._reduced, row, answer.variables))
            bound = up(end.aim.base + end.aim.size * answer.bound)
            if bound >= end.attained:  # otherwise the solver has refuted itself
                end.bound = min(end.bound, bound)

    def run(self, kinds: list[type[Solver]], nodes: float) -> None:
        """Solve with each kind in turn, keeping an error for the caller's thread."""
        try:
            for kind in kinds:
                self.solve(kind, nodes)
        except Exception as error:
            self.failure = error

    def cancel(self) -> None:
        """Ask the job to end soon."""
        self._deadline = -INF
        if self._solver:
            self._solver.interrupt()


class Milp:
    """Bounds one network. Nothing but a thread that is still winding down outlives a call."""

    def __init__(self, net: Packed, solver: str, budget: float) -> None:
        self._net, self._kind, self._budget = net, SOLVERS[solver], budget
        self._thread: threading.Thread | None = None

    def warm_up(self, box: Array, bounds: Array, table: Array) -> None:
        """Run each kernel once on this finite box, and each solver on y = max(x, 0)."""
        is_narrow(self._net, box, bounds, table)
        self._reduce(box, bounds, table, -INF)
        matrix, nothing = np.array([[0.5, 0.0], [0.0, 1.0]]), np.zeros(2)
        reduced = Reduced(matrix, nothing, nothing, nothing, np.full(1, 0.5), np.zeros(1, np.int64))
        for kind in (Glop, self._kind):
            end = _End(-1, 1.0, aim(reduced, 1, 1.0), INF, -1e9, -INF)
            _Job(self._net, box, reduced, [end], INF).solve(kind, 10)

    def _reduce(self, box: Array, bounds: Array, table: Array, deadline: float) -> Reduced | None:
        lines, undecided = draw_lines(self._net, box, table)
        if undecided > _MOST_NEURONS and min(self._budget, abs(deadline)) < INF:
            return None
        meter = start_meter(deadline - time.monotonic(), INF)
        outputs = np.arange(len(lines) - len(bounds), len(lines), dtype=np.int64)
        reduced = reduce_network(self._net, lines, undecided, outputs, False, meter)
        return None if spend(meter, 0.0) else reduced

    def find(self, box: Array, bounds: Array, table: Array, deadline: float) -> tuple[Array, bool]:
        """Narrow a first pass's bounds by a time on the monotonic clock; say if they are exact."""
        narrow = is_narrow(self._net, box, bounds, table)
        if narrow or time.monotonic() >= deadline or not table[ERROR, -1] < INF:
            return bounds, narrow
        reduced = self._reduce(box, bounds, table, deadline)
        if reduced is None:
            return bounds, False
        ends = []
        for output, (low, high) in enumerate(bounds.tolist()):
            for sign, bound in ((-1.0, -low), (1.0, high)):
                goal = aim(reduced, len(reduced.top) + output, sign)
                if not len(reduced.top):
                    bound = min(bound, up(goal.base + goal.size))
                ends.append(
                    _End(output - len(bounds), sign, goal, bound, goal.attained, goal.margin)
                )
        if len(reduced.top) and not all(end.exact for end in ends):
            self._solve(box, reduced, ends, deadline)
        exact = all(end.exact for end in ends)  # first: a thread may still lower the bounds
        return np.array([end.sign * end.bound for end in ends]).reshape(-1, 2), exact

    def _solve(self, box: Array, reduced: Reduced, ends: list[_End], deadline: float) -> None:
        job, entries = _Job(self._net, box, reduced, ends, deadline), reduced.matrix.size
        kinds: list[type[Solver]] = [Glop, self._kind]
        if entries <= _FEW_ENTRIES:
            job.solve(kinds.pop(0), INF)
        busy = deadline < INF and self._thread is not None and self._thread.is_alive()
        if busy or time.monotonic() >= deadline or all(end.exact for end in ends):
            return
        nodes = _NODE_ENTRIES_PER_WORK * self._budget / (entries + 200)
        self._thread = threading.Thread(target=job.run, args=(kinds, nodes), name="milp")
        self._thread.start()
        try:
            self._thread.join(min(deadline - time.monotonic(), threading.TIMEOUT_MAX))
        finally:
            job.cancel()
        if job.failure:
            raise job.failure
