"""The paper's MILP on OR-Tools, for the polytope of a reduced network.

With t = y − p, each neuron has y ≥ 0, t ≥ 0, and a binary σ with y ≤ top·σ, t ≤ (1 − top)(1 − σ).
"""

import math
import time
from typing import Any, NamedTuple, Protocol

import numpy as np
from ortools.linear_solver import pywraplp
from ortools.sat.python import cp_model

from nnmon_ros.network.exact.linear_program import Polytope, proved_bound
from nnmon_ros.sets.interval import INF, Array, Flags


class Answer(NamedTuple):
    """An upper bound on objective·v, and the best v that was found."""

    bound: float = INF
    variables: Array | None = None


class Solver(Protocol):
    """Maximises over the variables of a reduced network."""

    def __init__(self, polytope: Polytope, nodes: float) -> None:
        """Build the model, for searches of about this many nodes each."""

    def maximise(self, objective: Array, gap: float, deadline: float) -> Answer:
        """Bound objective·v from above to within `gap`, or until about `deadline`."""

    def interrupt(self) -> None:
        """Ask, from another thread, for the search to end."""


class _Linear:
    """A model in floating point."""

    def __init__(self, name: str, polytope: Polytope) -> None:
        self._polytope, self._solver = polytope, pywraplp.Solver.CreateSolver(name)
        limits = polytope.limits[: polytope.forms.shape[1]].tolist()
        self._variables = [self._solver.NumVar(low, high, "") for low, high in limits]

    def _add_row(self, low: float, form: list[float], high: float) -> Any:
        row = self._solver.Constraint(low, high)
        for variable, coefficient in zip(self._variables, form, strict=True):
            if coefficient:
                row.SetCoefficient(variable, coefficient)
        return row

    def _solve(self, objective: Array, deadline: float) -> int:
        goal, left = self._solver.Objective(), deadline - time.monotonic()
        if left < 0.001:  # a limit of zero would mean none
            return int(pywraplp.Solver.NOT_SOLVED)
        for variable, coefficient in zip(self._variables, objective.tolist(), strict=True):
            goal.SetCoefficient(variable, coefficient)
        goal.SetMaximization()
        self._solver.SetTimeLimit(int(1000 * left) if left < 1e6 else 0)
        return int(self._solver.Solve())

    def _solution(self) -> Array:
        return np.array([variable.solution_value() for variable in self._variables])

    def interrupt(self) -> None:
        """See `Solver`."""
        self._solver.InterruptSolve()


class Glop(_Linear):
    """The MILP's root: σ anywhere in [0, 1]. It often is the answer, at a fiftieth of the cost."""

    def __init__(self, polytope: Polytope, nodes: float) -> None:
        super().__init__("GLOP", polytope)
        self._solver.SetSolverSpecificParametersAsString(
            "use_preprocessing: false use_dual_simplex: true max_number_of_iterations: 100000"
        )
        limits = polytope.limits[len(self._variables) :].tolist()
        self._rows = [
            self._add_row(low, form, high)
            for form, (low, high) in zip(polytope.forms.tolist(), limits, strict=True)
        ]

    def maximise(self, objective: Array, gap: float, deadline: float) -> Answer:
        """See `Solver`. The bound is proved from the dual values."""
        if self._solve(objective, deadline) != pywraplp.Solver.OPTIMAL:
            return Answer()
        multipliers = np.array([row.dual_value() for row in self._rows])
        return Answer(proved_bound(self._polytope, objective.copy(), multipliers), self._solution())


class Scip(_Linear):
    """The MILP in floating point.

    SCIP proves nothing rigorously. Its rows are widened by its tolerance, so that each run is well
    inside them, and by the coefficients that it would take for zero. It gets no presolving and no
    cuts, which derive rows that nobody widens. Its answer is widened too.
    """

    TOLERANCE = 1e-8
    HEURISTICS = (  # these cost more than they find
        "adaptivediving alns clique conflictdiving crossover farkasdiving feaspump gins "
        "intshifting locks lpface oneopt randrounding rens rins shiftandpropagate shifting "
        "trivial vbounds zirounding"
    )
    GAIN = 256  # on the objective, so that the absolute tolerances cost little

    def __init__(self, polytope: Polytope, nodes: float) -> None:
        super().__init__("SCIP", polytope)
        neurons, width = len(polytope.forms) // 2, len(self._variables)
        forms = polytope.forms[:neurons]
        small = np.abs(forms) < self.TOLERANCE
        room = self.TOLERANCE * (polytope.sizes[:neurons] + np.abs(polytope.tight[width:]) + 1)
        room += np.abs(forms * small).sum(axis=1)
        for j, form in enumerate(np.where(small, 0.0, forms).tolist()):
            (low, high), output = polytope.limits[width + j], width - neurons + j
            active, depth = self._solver.BoolVar(""), high - polytope.tight[width + j]
            self._add_row(low - room[j], form, INF)
            self._add_row(-INF, form, high + room[j]).SetCoefficient(active, depth)
            off = self._solver.Constraint(-INF, self.TOLERANCE)
            off.SetCoefficient(self._variables[output], 1.0)
            off.SetCoefficient(active, -polytope.limits[output, 1])
        self._settings = {
            "numerics/feastol": self.TOLERANCE,
            "numerics/dualfeastol": self.TOLERANCE,
            "presolving/maxrounds": 0,
            "presolving/maxrestarts": 0,
            "separating/maxrounds": 0,
            "separating/maxroundsroot": 0,
            "conflict/enable": "FALSE",
            "branching/pscost/priority": 100_000,
            "misc/catchctrlc": "FALSE",
            "limits/gap": 0,
            "limits/memory": 200,
            "limits/totalnodes": math.ceil(nodes) if nodes < INF else -1,
            **{f"heuristics/{name}/freq": -1 for name in self.HEURISTICS.split()},
        }

    def maximise(self, objective: Array, gap: float, deadline: float) -> Answer:
        """See `Solver`."""
        settings = {**self._settings, "limits/absgap": gap * self.GAIN}
        self._solver.SetSolverSpecificParametersAsString(
            "".join(f"{name} = {value}\n" for name, value in settings.items())
        )
        status = self._solve(objective * self.GAIN, deadline)
        if status not in (pywraplp.Solver.OPTIMAL, pywraplp.Solver.FEASIBLE):
            return Answer()  # `BestBound` would be meaningless
        # Each reduced cost and multiplier may be off by the tolerance, over a range of at most 2.
        # That also covers the objective's smallest coefficients, which are dropped.
        count = self._solver.NumVariables() + self._solver.NumConstraints()
        bound = self._solver.Objective().BestBound() + 4 * self.TOLERANCE * count
        return Answer(bound / self.GAIN, self._solution())


class CpSat:
    """The same model in integers: every real solution, rounded to the grid, is a solution."""

    GRID = 2**22  # steps per unit of a variable
    TIME_PER_ENTRY = 1e-7  # CP-SAT's deterministic seconds, for as long as a node of SCIP
    SCALE = 2**24  # the sum of a row's coefficients

    def __init__(self, polytope: Polytope, nodes: float) -> None:
        neurons, width = len(polytope.forms) // 2, polytope.forms.shape[1]
        self._model = model = cp_model.CpModel()
        ranges = [(round(low), high) for low, high in polytope.limits[:width].tolist()]
        ranges = [(low * self.GRID, math.ceil(high * self.GRID)) for low, high in ranges]
        self._variables = [model.new_int_var(low, high, "") for low, high in ranges]
        self._binaries = []
        for j in range(neurons):
            (low, high), tight = polytope.limits[width + j], polytope.tight[width + j]
            size = polytope.sizes[j] + abs(low) + abs(high)
            excess, error = self._linear(polytope.forms[j] / size)
            unit, active = self.SCALE * self.GRID / size, model.new_bool_var("")
            self._binaries.append(active)
            least, on, off = math.floor(unit * low), math.ceil(unit * tight), math.ceil(unit * high)
            model.add(excess >= least - error)
            model.add(excess + (off - on) * active <= off + error)
            output = width - neurons + j
            model.add(self._variables[output] <= ranges[output][1] * active)
        self._polytope = polytope
        self._allowance = nodes * polytope.forms.size * self.TIME_PER_ENTRY
        self._solver = cp_model.CpSolver()
        parameters = self._solver.parameters
        parameters.num_workers = 1
        parameters.linearization_level = 2
        parameters.add_lp_constraints_lazily = False
        parameters.cut_level = 0
        parameters.cp_model_presolve = False
        parameters.cp_model_probing_level = 0
        parameters.stop_after_first_solution = True
        parameters.catch_sigint_signal = False
        self._interrupted = False

    def _linear(self, row: Array) -> tuple[cp_model.LinearExpr, int]:
        """Return SCALE·GRID·row·v in integers, and a bound on its error."""
        whole = np.rint(row * self.SCALE)
        error = np.abs(whole).sum() / 2 + self.GRID * np.abs(whole - row * self.SCALE).sum()
        expression = cp_model.LinearExpr.weighted_sum(self._variables, [int(c) for c in whole])
        return expression, math.ceil(error) + 16 * len(row)

    def _steer(self, query: cp_model.CpModel, halving: bool) -> None:
        """Search as CP-SAT likes, or by halving domains: slower to prove, but it cannot creep."""
        parameters = self._solver.parameters
        parameters.search_branching = (
            cp_model.FIXED_SEARCH if halving else cp_model.AUTOMATIC_SEARCH
        )
        parameters.exploit_integer_lp_solution = parameters.exploit_all_lp_solution = not halving
        if halving:
            query.add_decision_strategy(
                self._binaries, cp_model.CHOOSE_FIRST, cp_model.SELECT_MAX_VALUE
            )
            query.add_decision_strategy(
                self._variables, cp_model.CHOOSE_MAX_DOMAIN_SIZE, cp_model.SELECT_LOWER_HALF
            )

    def _climb(
        self, objective: Array, active: Flags, deadline: float
    ) -> list[tuple[Flags, Answer]]:
        """Solve the linear region of these neuron states, and its neighbours while they gain."""
        regions: list[tuple[Flags, Answer]] = []
        polytope, highest = self._polytope, -INF
        neurons, width = len(active), len(objective)
        while True:
            limits = polytope.limits.copy()
            held = width - neurons + np.arange(neurons) + neurons * active
            limits[held, 1] = polytope.tight[held]
            answer = Glop(polytope._replace(limits=limits), INF).maximise(objective, 0.0, deadline)
            if answer.variables is None or not highest + 1e-9 < answer.bound < INF:
                return regions
            regions.append((active, answer))
            excess = polytope.forms[:neurons] @ answer.variables - polytope.tight[width:]
            on_kink = np.maximum(answer.variables[-neurons:], excess) < 1e-9
            active, highest = active ^ on_kink, answer.bound

    def maximise(self, objective: Array, gap: float, deadline: float) -> Answer:
        """See `Solver`.

        Left to optimise, CP-SAT creeps upward by single grid steps, and it stalls on a level
        within a few steps of a region's top. So it is only asked for a region that gets past the
        best one so far. A linear program bounds that region, which is then ruled out.
        """
        unit, solver, model = self.SCALE * self.GRID, self._solver, self._model.clone()
        expression, error = self._linear(objective)
        model.maximize(expression)
        reached, ruled_out, ceiling, best = -8.0, -INF, INF, None
        allowance, patience, step = self._allowance, 0.005, min(max(gap, error / unit), 4.0)
        halving = False
        while allowance > 0 and not self._interrupted and (left := deadline - time.monotonic()) > 0:
            level, query = math.ceil((reached + step) * unit), model.clone()
            query.add(expression >= level)
            self._steer(query, halving)
            solver.parameters.max_time_in_seconds = left
            solver.parameters.max_deterministic_time = min(allowance, patience)
            status = solver.solve(query)
            allowance -= solver.response_proto.deterministic_time + 1e-4
            if status == cp_model.UNKNOWN:
                # Creeping makes many literals for few conflicts. Otherwise it is just hard.
                creeping = solver.num_booleans >= len(self._binaries) + solver.num_conflicts / 2
                patience *= 2 if halving else 1 if creeping else 4
                step, halving = min(step * (1 + halving / 2), 4.0), creeping and not halving
                continue
            if status == cp_model.INFEASIBLE and best is not None:
                ceiling = min(ceiling, level)
            if status not in (cp_model.OPTIMAL, cp_model.FEASIBLE):
                break
            ceiling = min(ceiling, math.ceil(solver.best_objective_bound) + 1)
            halving, patience = False, max(patience, 4 * solver.response_proto.deterministic_time)
            found = np.array([solver.value(v) for v in self._binaries], dtype=bool)
            regions = self._climb(objective, found, deadline)
            if not regions:  # it exists only on the grid
                reached = solver.value(expression) / unit
            if best is None:
                best = np.array([solver.value(v) for v in self._variables]) / self.GRID
            for active, answer in regions:
                pairs = zip(self._binaries, active, strict=True)
                model.add_bool_or([~binary if on else binary for binary, on in pairs])
                if answer.bound > ruled_out:
                    ruled_out, best = answer.bound, answer.variables
            reached = max(reached, ruled_out)
        return Answer(max((ceiling + error) / unit, ruled_out), best)

    def interrupt(self) -> None:
        """See `Solver`."""
        self._interrupted = True
        self._solver.stop_search()


SOLVERS: dict[str, type[Solver]] = {"scip": Scip, "cp_sat": CpSat}
