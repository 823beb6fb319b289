"""One cycle: test the readings, bound the command, predict, and prove what can be proved."""

import math
import time
from collections.abc import Mapping

import numpy as np

from nnmon_ros.config import Config
from nnmon_ros.errors import InputError, suggest
from nnmon_ros.model.tape import evaluate, spans
from nnmon_ros.monitor.frame import SECOND, Frame, nanoseconds
from nnmon_ros.monitor.report import (
    DEGRADED,
    LOST,
    RUNNING,
    SAFE,
    STALE,
    UNKNOWN,
    UNSAFE,
    Intervals,
    Report,
    Verdict,
)
from nnmon_ros.monitor.safety import judge
from nnmon_ros.network import RangeFinder
from nnmon_ros.observer.interval import observe
from nnmon_ros.sets.interval import (
    HUGE,
    INF,
    Array,
    add,
    affine_box,
    hull,
    make_box,
    outside,
    point_box,
    unbounded_box,
)


def _values(names: tuple[str, ...], given: Mapping[str, float] | None, kind: str) -> Array:
    given = given or {}
    for name in given.keys() - names:
        raise InputError(f"there is no {kind} `{name}`; {suggest(name, names)}")
    return np.array([given.get(name, math.nan) for name in names], dtype=np.float64)


class Monitor:
    """Watches one plant. Call `step` once per period."""

    def __init__(self, config: Config) -> None:
        if config.gain is None:
            raise InputError("`observer.mode: paper` needs `observer.gain`; run `nnmon design`")
        if not np.abs(config.initial).max() < HUGE:
            raise InputError("`observer.mode: paper` needs a bounded `initial` for every state")
        self._config, self._gain, self._layout = config, config.gain, config.plant.layout
        self._noise = make_box([output.noise for output in config.outputs])
        self._timeouts = np.array([s.timeout for s in config.inputs if s.key[0] != "r"])
        self._finder = config.controller and RangeFinder(
            config.controller.network, config.method, config.solver
        )
        if self._finder:
            self._finder.warm_up()
        self.reset()
        self._warming = True
        self.step(0.0, {})
        self._warming = False
        self.reset()

    def reset(self) -> None:
        """Start again from the initial box."""
        self._state = self._config.initial
        self._references = np.array([r.value for r in self._config.references], dtype=np.float64)
        self._held = unbounded_box(len(self._layout.commands))
        self._ages = np.zeros(len(self._timeouts))
        self._lost = ""

    def step(
        self,
        stamp: float,
        outputs: Mapping[str, float],
        commands: Mapping[str, float] | None = None,
        references: Mapping[str, float] | None = None,
    ) -> Report:
        """Run the cycle for `stamp` seconds. A value that is left out or NaN is missing."""
        layout = self._layout
        return self.run(
            Frame(
                nanoseconds(stamp),
                _values(layout.outputs, outputs, "output"),
                _values(layout.commands, commands, "command"),
                _values(layout.references, references, "reference"),
            )
        )

    def _variables(self, state: Array) -> Array:
        layout, plant = self._layout, self._config.plant
        box = unbounded_box(layout.size)
        box[layout.x], box[layout.w] = state, plant.disturbances
        box[layout.r] = point_box(self._references)
        own = box[: layout.plant_size]
        readings = affine_box(plant.outputs.linear, own, plant.outputs.enclose_rest(own))
        box[layout.y] = add(readings, self._noise)
        return box

    def run(self, frame: Frame) -> Report:
        """Run one cycle on aligned inputs."""
        started = time.monotonic()
        config, layout, plant = self._config, self._layout, self._config.plant
        values = np.concatenate([frame.outputs, frame.commands])
        missing = ~np.isfinite(values)
        values[missing] = math.nan
        readings, commands = values[: len(layout.outputs)], values[len(layout.outputs) :]
        self._ages = np.where(missing, self._ages + config.period, 0.0)
        silent = self._ages > self._timeouts + 1 / SECOND
        self._references = np.where(
            np.isfinite(frame.references), frame.references, self._references
        )

        box = self._variables(self._state)
        bounds, expected, exact = unbounded_box(len(commands)), commands * math.nan, False
        stop = started + (0.0 if self._warming else config.deadline or INF)
        if config.controller and self._finder:
            inputs = config.controller.inputs.direct.tape
            bounds, exact = self._finder.find(spans(inputs, box), stop)
            point = np.zeros(layout.size)
            point[layout.y], point[layout.r] = readings, self._references
            expected = config.controller.network.run(evaluate(inputs, point))
        failed = np.concatenate([outside(readings, box[layout.y]), outside(commands, bounds)])
        names = layout.outputs + layout.commands

        drive = bounds if config.controller else point_box(commands)
        self._held = np.where(
            np.isnan(commands)[:, None], hull(self._held, drive), point_box(commands)
        )
        box[layout.u] = np.where(np.isnan(commands)[:, None], self._held, drive)
        own = box[: layout.plant_size]
        errors = add(self._noise, plant.outputs.enclose_rest(own))
        seen = add(point_box(readings), -errors[:, ::-1].copy())
        rest = plant.dynamics.enclose_rest(own)
        state = observe(plant.dynamics.linear, rest, plant.outputs.linear, seen, self._gain, own)
        if failed.any():
            self._lost = self._lost or "a test failed, and the paper's observer has used the sample"
        if not np.abs(state).max() < HUGE:
            self._lost, state = self._lost or "the intervals diverged", unbounded_box(len(state))
        self._state, ahead = state, self._variables(state)

        status, detail = RUNNING, ""
        if self._lost:
            status, detail = LOST, self._lost
        elif missing.any():
            status = STALE if silent.all() else DEGRADED
            detail = f"missing: {' '.join(names[k] for k in np.flatnonzero(missing))}"
        safety = {}
        verdicts = judge(config.constraints, box), judge(config.constraints, ahead)
        for name, (now, margin), (then, _) in zip(config.constraints.names, *verdicts, strict=True):
            safety[name] = Verdict(now, then, margin, config.period * (now == then == SAFE))
            if status in (LOST, STALE):
                safety[name] = Verdict(UNKNOWN, UNKNOWN, -INF, 0.0)
        holds = {
            "fault": failed.any(),
            "unsafe": any(UNSAFE in verdict[:2] for verdict in safety.values()),
            "silent": silent.any(),
            "lost": status == LOST,
            "unknown": any(UNKNOWN in verdict[:2] for verdict in safety.values()),
        }
        causes = tuple(cause for cause in holds if holds[cause] and cause in config.alarm.causes)
        return Report(
            stamp=frame.stamp,
            cycle_time=time.monotonic() - started,
            status=status,
            detail=detail,
            state=Intervals(layout.states, box[layout.x]),
            next_state=Intervals(layout.states, state),
            next_output=Intervals(layout.outputs, ahead[layout.y]),
            command=Intervals(layout.commands, bounds),
            expected=dict(zip(layout.commands, expected.tolist(), strict=True)),
            exact=exact,
            late=not exact and time.monotonic() > stop,
            safety=safety,
            readings=dict(zip(names, values.tolist(), strict=True)),
            fault=bool(failed.any()),
            failed=tuple(names[k] for k in np.flatnonzero(failed)),
            suspects=(),
            alarm=bool(causes),
            causes=causes,
        )
