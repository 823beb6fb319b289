"""The cycle as a function, and its stages on observations that are written out."""

import numpy as np
from support import ROOT, contains

from nnmon_ros.config import build_config
from nnmon_ros.monitor.cycle import Cycle
from nnmon_ros.monitor.inputs.buffer import empty_buffer
from nnmon_ros.monitor.inputs.observation import Absences, Observation
from nnmon_ros.monitor.inputs.past import Known, Past, queries_of
from nnmon_ros.monitor.inputs.sample import Span

CONFIG = build_config(
    {
        "period": 1.0,
        "states": ["x"],
        "state.x.dynamics": "x + w",
        "disturbance.w.range": [-1.0, 1.0],
        "outputs": ["x"],
        "output.x.noise": [-0.1, 0.1],
        "constraint.low": "x <= 5",
    },
    ROOT,
)


def seen(cycle, x, **more):
    tick = cycle * 10**9
    inputs = Known(np.array([[-1.0, 1.0]]), np.array([False]), False, Span(tick - 10**9, tick))
    return Observation(
        tick=tick,
        stamp=tick,
        values=np.array([x]),
        truths=np.array([[x - 0.1, x + 0.1]]),
        variables=np.array([[-np.inf, np.inf], [-1.0, 1.0], [x, x]]),
        step=inputs,
        now=inputs,
        ahead=inputs,
        past=Past(empty_buffer(CONFIG), queries_of(CONFIG), tick),
        duration=float(cycle > 0),
        **more,
    )


def test_a_cycle_can_be_tried_without_being_committed():
    cycle = Cycle(CONFIG)
    belief, first = cycle.step(cycle.start(CONFIG.initial), seen(0, 2.0))
    assert np.allclose(first.next_state["x"], (0.9, 3.1)) and first.safety["low"].safe_for == 2
    _, tried = cycle.step(belief, seen(1, 9.0))
    assert tried.fault and tried.stop
    _, report = cycle.step(belief, seen(1, 2.5))
    assert not report.stop and contains(report.state["x"], 2.5)


def test_correcting_alone_finds_the_failed_reading():
    cycle = Cycle(CONFIG)
    belief, _ = cycle.step(cycle.start(CONFIG.initial), seen(0, 2.0))
    draft = cycle.correct(belief, seen(1, 9.0))
    assert draft.finding.failed.tolist() == [True] and not draft.belief.known.suspects


def test_an_absence_in_the_observation_decides_the_alarm():
    cycle = Cycle(CONFIG)
    silent = seen(0, 2.0, absences=Absences(silent=("x",)))
    _, report = cycle.step(cycle.start(CONFIG.initial), silent)
    assert (report.status, report.causes, report.stop) == ("degraded", ("silent",), True)
