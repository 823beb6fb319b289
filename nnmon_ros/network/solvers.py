"""The paper's MILP on OR-Tools, for a reduced network."""

import datetime
import math
import time
from typing import NamedTuple, Protocol

import numpy as np
from ortools.math_opt.python import mathopt
from ortools.math_opt.solvers.gscip import gscip_pb2
from ortools.sat.python import cp_model

from nnmon_ros.network.reduced import Reduced
from nnmon_ros.sets.interval import INF, Array


class Answer(NamedTuple):
    """A proved upper bound on a linear objective, and the best free inputs that were found."""

    bound: float = INF
    inputs: Array | None = None


class Solver(Protocol):
    """Maximises over the variables of a reduced network."""

    def maximise(self, objective: Array, gap: float, seconds: float) -> Answer:
        """Bound objective·v from above to within `gap`. The objective's 1-norm is at most 1."""


class Scip:
    """y ≥ p, y ≥ 0, y ≤ σ, y ≤ p − (1 − σ)·floor with σ ∈ {0, 1}, in floating point."""

    TOLERANCE = 1e-8

    def __init__(self, reduced: Reduced) -> None:
        self._reduced = reduced
        self._model = model = mathopt.Model()
        self._variables = [model.add_variable(lb=-1, ub=1) for _ in range(reduced.free)]
        self._variables += [model.add_variable(lb=0, ub=1) for _ in range(reduced.neurons)]
        self._sizes = np.abs(reduced.matrix).sum(axis=1) + np.abs(reduced.offset) + 1
        for j, output in enumerate(self._variables[reduced.free :]):
            active = model.add_binary_variable()
            before = self._linear(reduced.matrix[j]) + reduced.offset[j]
            slack = reduced.slack[j] + self.TOLERANCE * self._sizes[j]
            model.add_linear_constraint(output >= before - slack)
            model.add_linear_constraint(output <= active)
            model.add_linear_constraint(output <= before + slack - (1 - active) * reduced.floor[j])

    def _linear(self, row: Array) -> mathopt.LinearSum:
        return mathopt.fast_sum(c * v for c, v in zip(row, self._variables, strict=True) if c)

    def maximise(self, objective: Array, gap: float, seconds: float) -> Answer:
        """See `Solver`. The answer is widened by the tolerance on every row and variable."""
        self._model.maximize(self._linear(objective))
        tolerances = {"numerics/feastol": self.TOLERANCE, "numerics/dualfeastol": self.TOLERANCE}
        parameters = mathopt.SolveParameters(
            time_limit=datetime.timedelta(seconds=min(seconds, 1e8)),
            absolute_gap_tolerance=gap,
            relative_gap_tolerance=0.0,
            cuts=mathopt.Emphasis.OFF,
            heuristics=mathopt.Emphasis.OFF,
            presolve=mathopt.Emphasis.OFF,
            gscip=gscip_pb2.GScipParameters(real_params=tolerances, silence_output=True),
        )
        result = mathopt.solve(self._model, mathopt.SolverType.GSCIP, params=parameters)
        reason = mathopt.TerminationReason
        if result.termination.reason not in (reason.OPTIMAL, reason.FEASIBLE):
            return Answer()
        reduced = self._reduced
        big_m = self._sizes[: reduced.neurons] - reduced.floor
        gains = reduced.gains(objective)[reduced.free :]
        widening = self.TOLERANCE * (gains @ big_m + 4 * len(objective))
        inputs = result.variable_values(self._variables[: reduced.free])
        return Answer(result.termination.objective_bounds.dual_bound + widening, np.array(inputs))


class CpSat:
    """The same model in integers: every real solution, rounded to the grid, is a solution."""

    GRID = 2**22  # steps per unit of a variable
    SCALE = 2**24  # the sum of a row's coefficients

    def __init__(self, reduced: Reduced) -> None:
        self._free = reduced.free
        self._model = model = cp_model.CpModel()
        lowest = [-self.GRID] * reduced.free + [0] * reduced.neurons
        self._variables = [model.new_int_var(low, self.GRID, "") for low in lowest]
        for j, output in enumerate(self._variables[reduced.free :]):
            row = -reduced.matrix[j]
            row[reduced.free + j] = 1.0
            size = np.abs(row).sum() + abs(reduced.offset[j]) + reduced.slack[j] - reduced.floor[j]
            excess, error = self._linear(row / size)  # y − p + offset
            unit = self.SCALE * self.GRID / size
            low = math.floor(unit * (reduced.offset[j] - reduced.slack[j])) - error
            high = math.ceil(unit * (reduced.offset[j] + reduced.slack[j])) + error
            active = model.new_bool_var("")
            model.add(excess >= low)
            model.add(output <= self.GRID * active)
            model.add(excess <= high + math.ceil(-unit * reduced.floor[j] + 16) * (1 - active))

    def _linear(self, row: Array) -> tuple[cp_model.LinearExpr, int]:
        """Return SCALE·GRID·row·v in integers, and a bound on its error."""
        whole = np.rint(row * self.SCALE)
        error = np.abs(whole).sum() / 2 + self.GRID * np.abs(whole - row * self.SCALE).sum()
        expression = cp_model.LinearExpr.weighted_sum(self._variables, [int(c) for c in whole])
        return expression, math.ceil(error) + 16 * len(row)

    def maximise(self, objective: Array, gap: float, seconds: float) -> Answer:
        """See `Solver`.

        Left to optimise, CP-SAT creeps upward by single grid steps. So it is asked instead whether
        a level can be reached, and the level is bisected.
        """
        stop, unit = time.monotonic() + seconds, self.SCALE * self.GRID
        expression, error = self._linear(objective)
        self._model.maximize(expression)
        solver = cp_model.CpSolver()
        solver.parameters.num_workers = 1
        solver.parameters.linearization_level = 2
        solver.parameters.add_lp_constraints_lazily = False
        solver.parameters.cut_level = 0
        solver.parameters.cp_model_presolve = False
        solver.parameters.cp_model_probing_level = 0
        solver.parameters.stop_after_first_solution = True
        solver.parameters.catch_sigint_signal = False
        reached, bound, inputs = -unit - error, unit + error, None
        while bound - reached > max(gap * unit, 2) and (left := stop - time.monotonic()) > 0:
            level = reached if inputs is None else (reached + bound) // 2
            model = self._model.clone()
            model.add(expression >= level)
            solver.parameters.max_time_in_seconds = left
            status = solver.solve(model)
            if status in (cp_model.OPTIMAL, cp_model.FEASIBLE):
                reached = solver.value(expression)
                bound = min(bound, math.ceil(solver.best_objective_bound) + 1)
                inputs = np.array([solver.value(v) for v in self._variables[: self._free]])
            elif status == cp_model.INFEASIBLE and inputs is not None:
                bound = level
            else:
                break
        return Answer() if inputs is None else Answer((bound + error) / unit, inputs / self.GRID)


SOLVERS: dict[str, type[Scip] | type[CpSat]] = {"scip": Scip, "cp_sat": CpSat}
