"""One simulated run, with the constraints evaluated on its true states."""

import itertools
import math
import time
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from nnmon_ros.errors import InputError
from nnmon_ros.io.log import log_columns
from nnmon_ros.model.expressions.tape import evaluate, spans
from nnmon_ros.monitor import Sample, Session
from nnmon_ros.monitor.alarm import UNSAFE
from nnmon_ros.monitor.inputs.sample import SECOND
from nnmon_ros.monitor.proof.kernels.rules import verdicts_of, with_readings
from nnmon_ros.monitor.proof.rollout import rules_of
from nnmon_ros.offline.replay import replay
from nnmon_ros.offline.verify.question import Question
from nnmon_ros.sets.interval import INF, Array, bounded, point_box
from nnmon_ros.simulation.plant import FLOW_ERROR, SimulatedPlant
from nnmon_ros.simulation.run import ControllerInputs, Scenario, SimulatedController

_NO_ZONOTOPE = np.empty((0, 1))


class Run(NamedTuple):
    """A simulation from time 0 to the horizon."""

    rows: list[tuple[int, Array]]  # of its log, one per tick
    slack: float  # the least of any constraint
    broken: str | None  # the first constraint that it violates,
    time: float  # and when


class Runner:
    """Simulates the law in question. A shield's backup drives alone, until it has won."""

    def __init__(self, question: Question) -> None:
        self._question, self._config = question, question.config
        self._layout, self._rules = (
            self._config.plant.layout,
            rules_of(self._config, question.rules),
        )
        delay = max((command.delay[1] for command in self._config.commands), default=0.0)
        self._handover = math.ceil(1 + delay / self._config.period - 1e-7)
        controller, period = self._config.controller, self._config.period
        if controller and controller.latency:
            youngest, oldest = controller.latency
            if math.floor(oldest / period + 1e-6) < youngest / period - 1e-6:
                # No row of the log has that age, so the controller needs samples of its own.
                own = replace(controller, shared_inputs=False)
                self._config = replace(self._config, controller=own)

    def run(self, scenario: Scenario, looks: int, deadline: float) -> Run:
        """Look at the state so many times in each period."""
        config, layout, update = self._config, self._layout, self._question.rules.update
        names, variables = config.constraints.names, bounded(self._question.observation.variables)
        rows, slack, broken, when = [], INF, None, math.nan
        vague = variables[layout.past].copy()
        past, error = vague, FLOW_ERROR if config.plant.continuous else 1e-12
        for moment, state, commands, row in self._moments(scenario, looks):
            room = error * (1 + np.abs(state))
            variables[layout.x, 0], variables[layout.x, 1] = state - room, state + room
            variables[layout.u], variables[layout.past] = commands, vague if row is None else past
            truths = spans(config.plant.outputs.whole.tape, variables[: layout.plant_size])
            found = verdicts_of(self._rules, variables, _NO_ZONOTOPE, truths)
            slack = min(slack, found[: len(names), 1].min())
            if not broken and found[: len(names), 0].min() < 0:
                broken, when = names[found[:, 0].argmin()], moment
            if row is not None:
                rows.append((round(moment * SECOND), row))
                if update:
                    readings = layout.y.start, truths, self._rules.noise, self._rules.turning
                    past = bounded(spans(update.direct.tape, with_readings(variables, *readings)))
                won = len(found) > len(names) and found[-1, 0] >= 0 and len(rows) > self._handover
                if won or time.monotonic() > deadline:
                    break
        return Run(rows, slack, broken, when)

    def _moments(
        self, scenario: Scenario, looks: int
    ) -> Iterator[tuple[float, Array, Array, Array | None]]:
        """Yield the time, the state, a box of the last commands, and at a tick the log's row."""
        config, layout, periods = self._config, self._layout, self._question.periods
        plant, controller = SimulatedPlant(config, scenario), SimulatedController(config, scenario)
        inputs, point = ControllerInputs(config, scenario, plant), np.zeros(layout.size)
        driven = [config.places[name] for name in config.drivers]
        nothing, last = np.full(len(driven), math.nan), config.limits
        for cycle in range(math.floor(periods) + 1):
            now, following = (
                round(k * config.period * SECOND) / SECOND for k in (cycle, cycle + 1)
            )
            readings = plant.measure(now)
            commands = controller.command(now, *inputs.at(now, readings))
            sent = controller.applied
            if config.shield:
                point[layout.y], point[layout.r] = readings, plant.references
                sent = evaluate(config.shield.backup.direct.tape, point)
                point[layout.previous_u] = np.where(np.isnan(sent), point[layout.previous_u], sent)
            row = np.concatenate([np.zeros(len(config.inputs)), plant.state])
            given = np.concatenate([readings, commands, plant.references])
            row[: len(given)], row[driven] = given, sent
            last = np.where(np.isnan(sent)[:, None], last, point_box(sent))
            yield now, plant.state, last, row
            if (share := min(periods - cycle, 1)) == 0:
                return
            moments = np.linspace(now, now + share * (following - now), looks + 1).tolist()
            for start, end in itertools.pairwise(moments):
                try:
                    plant.advance(start, sent if start == now else nothing, end - start)
                except InputError:  # the state has overflowed
                    return
                if share < 1 or end < moments[-1]:
                    yield end, plant.state, last, None

    def first_unsafe(self, run: Run) -> int | None:
        """Return the first row at which a replay of the log says `unsafe`."""
        config = self._question.config
        method = "run" if config.method == "run" else "linear"  # the state's bounds decide
        session = Session(replace(config, horizon=0.0, method=method))
        names = log_columns(config)
        messages = (
            (stamp, [Sample(n, stamp, v) for n, v in zip(names, row.tolist(), strict=True)])
            for stamp, row in run.rows
        )
        for report, _ in replay(session, messages):
            if any(verdict.now == UNSAFE for verdict in report.safety.values()):
                return round(report.time / config.period)
        return None
