"""A legged robot's policy with no plant model, against a controller written out here."""

import numpy as np
import onnx
import onnxruntime
import pytest
from onnx import numpy_helper
from support import random_layers, write_network

from benchmarks.policy import HOME, POLICY, go1_config, go1_text
from nnmon_ros import Monitor
from public_data import public

ONSET = 10  # cycles


@pytest.fixture(scope="module", params=["public", "generated"])
def model(request, tmp_path_factory):
    if request.param == "public":
        return public(POLICY)
    layers = random_layers(np.random.default_rng(0), [48, 32, 12])
    return write_network(tmp_path_factory.mktemp("policy") / "policy.onnx", layers, "Tanh")


@pytest.fixture(scope="module")
def config(model):
    return go1_config(model)


def runtime(model, drift=0.0):
    """Return the policy; with a drift, as it might be after a little more training."""
    graph, random = onnx.load(model), np.random.default_rng(1)
    for tensor in graph.graph.initializer:
        values = numpy_helper.to_array(tensor)
        if values.ndim == 2 and min(values.shape) > 1:
            values = values * random.normal(1, drift, values.shape).astype(values.dtype)
            tensor.CopyFrom(numpy_helper.from_array(values, tensor.name))
    session = onnxruntime.InferenceSession(graph.SerializeToString())
    name = session.get_inputs()[0].name
    return lambda inputs: session.run(None, {name: inputs[None].astype(np.float32)})[0][0]


def walk(config, model, cycles, fault=None, noise=0.0, lost=()):
    """Return the reports on joints that lag behind their targets, under a controller in float32."""
    random, monitor, policy = np.random.default_rng(2), Monitor(config), runtime(model)
    other = runtime(model, 0.01) if fault == "other weights" else policy
    layout, home = config.plant.layout, np.array(HOME, np.float32)
    q, dq, action, seen, reports = np.array(HOME), np.zeros(12), np.zeros(12), None, []
    for cycle in range(cycles):
        body = np.concatenate([random.normal(0, 0.1, 8), [-0.99]])
        readings, joystick = np.concatenate([body, q, dq]), [0.5 + 0.4 * (cycle > 20), 0.0, 0.1]
        active, older = fault if cycle >= ONSET else None, seen
        seen = readings + 0.9999 * noise * random.choice([-1, 1], len(readings))
        inputs = (older if active == "stale observation" else seen).astype(np.float32)
        inputs[9:21] -= home
        if active == "swapped readings":
            inputs[[10, 13]] = inputs[[13, 10]]
        action = (other if active else policy)(np.concatenate([inputs, action, joystick]))
        target = 0.5 * action + home
        if active == "swapped targets":
            target[[1, 4]] = target[[4, 1]]
        commands = {} if cycle in lost else dict(zip(layout.commands, target.tolist(), strict=True))
        outputs = dict(zip(layout.outputs, readings.tolist(), strict=True))
        references = dict(zip(layout.references, joystick, strict=True))
        reports.append(monitor.step(0.02 * cycle, outputs, commands, references))
        dq = 0.5 * dq + 0.5 * np.clip(10 * (target - q), -8, 8)
        q = q + 0.02 * dq
    return reports


def test_the_file_is_short():
    assert len(go1_text().splitlines()) < 50


def test_healthy_commands_pass(config, model):
    reports = walk(config, model, 200)
    assert {(report.status, report.fault) for report in reports} == {("running", False)}
    assert {report.safety["upright"].now for report in reports} == {"safe"}
    assert np.median([report.command.upper - report.command.lower for report in reports]) < 0.01


def test_a_lost_command_is_no_fault_although_the_policy_reads_it(config, model):
    reports = walk(config, model, 20, lost=(5, 9, 10, 11))
    assert not any(report.fault for report in reports)
    assert reports[-1].status == "running"


def test_a_policy_with_sensors_of_its_own_passes_within_their_noise(model):
    keys = {f"output.{n}.noise": [-1e-3, 1e-3] for n in ("velocity", "gyro", "gravity", "q", "dq")}
    config = go1_config(
        model, keys | {"controller.shared_inputs": False, "bounds.method": "linear"}
    )
    assert not any(report.fault for report in walk(config, model, 15, noise=1e-3))
    assert any(report.fault for report in walk(config, model, 15, noise=0.3))


@pytest.mark.parametrize(
    "fault", ["swapped readings", "swapped targets", "stale observation", "other weights"]
)
def test_deployment_faults_are_caught_within_five_cycles(config, model, fault):
    faults = [report.fault for report in walk(config, model, ONSET + 5, fault)]
    assert not any(faults[:ONSET]) and any(faults[ONSET:])


def test_leaving_the_trained_range_is_unsafe(config):
    outputs = dict.fromkeys(config.plant.layout.outputs, 0.0) | {"gravity[2]": -1.0}
    report = Monitor(config).step(0.0, outputs | {"velocity[0]": 1.6}, {})
    assert (report.safety["upright"].now, report.safety["trained_speed"].now) == ("safe", "unsafe")
    assert report.alarm
