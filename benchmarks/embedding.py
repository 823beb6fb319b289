"""immrax's interval embedding of a sampled loop, on the whole initial box.

Its closed-loop embedding is for continuous feedback. So here its CROWN bounds each command, which
is then held in the natural embedding of the plant. Its Euler steps are not rounded outward.
"""

import importlib.util
import math
import time
from typing import Any

import numpy as np

from nnmon_ros.model.expressions.tape import spans
from nnmon_ros.monitor.proof.kernels.rules import verdicts_of
from nnmon_ros.monitor.proof.rollout import rules_of
from nnmon_ros.network import activations
from nnmon_ros.offline.verify.question import Question
from nnmon_ros.sets.interval import Array, bounded

STEPS = 20  # per period


def installed() -> bool:
    """Say whether `immrax` is there."""
    return importlib.util.find_spec("immrax") is not None


def _tube(question: Question) -> tuple[Array, float]:
    """Return the box after each step, and the CPU seconds without compiling."""
    jax: Any = importlib.import_module("jax")
    jax.config.update("jax_enable_x64", True)
    irx: Any = importlib.import_module("immrax")
    config, jnp = question.config, jax.numpy
    keys, layout, controller = config.parameters, config.plant.layout, config.controller
    assert controller is not None

    def values(texts: list[str], known: dict[str, Any]) -> Any:
        """Evaluate the expressions of our own cases, which are Python but for `^`."""
        scope = {"sin": jnp.sin, "cos": jnp.cos, "tan": jnp.tan} | known
        for key, value in keys.items():
            kind, _, name = key.partition(".")
            if kind == "constant":
                scope[name] = value
            elif kind == "define" and layout.commands[0] in known:
                scope[name] = eval(value.replace("^", "**"), scope)
        found = [1.0 * eval(text.replace("^", "**"), scope) for text in texts]
        return jnp.concatenate([jnp.atleast_1d(value) for value in found])

    def rates(_: Any, x: Any, u: Any) -> Any:
        names = (*layout.states, *layout.commands, *layout.disturbances)
        known = dict(zip(names, [v[k] for v in (x, u) for k in range(len(v))], strict=True))
        return values([keys[f"state.{name}.dynamics"] for name in layout.states], known)

    def inputs(x: Any) -> Any:
        return values(keys["controller.inputs"], dict(zip(layout.states, x, strict=True)))

    # They are affine in all cases, and its CROWN cannot index a vector.
    origin = jnp.zeros(len(layout.states))
    slopes, offsets = jax.jacfwd(inputs)(origin), inputs(origin)

    def policy(x: Any) -> Any:
        z = slopes @ x + offsets
        for layer in controller.network.layers:
            z = {
                activations.IDENTITY: lambda z: z,
                activations.RELU: jax.nn.relu,
                activations.SIGMOID: jax.nn.sigmoid,
                activations.TANH: lambda z: 2 * jax.nn.sigmoid(2 * z) - 1,  # as immrax writes it
            }[layer.activation](jnp.asarray(layer.weights) @ z + layer.bias)
        return z + jnp.array([command.offset for command in config.commands])

    crown, embedding = irx.crown(policy, len(layout.commands)), irx.embed(irx.natif(rates))

    def period(ends: Any, _: None) -> Any:
        box = irx.ut2i(ends)
        commands, others = crown(box)(box), config.plant.disturbances
        held = irx.interval(
            jnp.append(commands.lower, others[:, 0]), jnp.append(commands.upper, others[:, 1])
        )

        def step(ends: Any, _: None) -> Any:
            return (ends + config.period / STEPS * embedding(irx.interval(0.0), ends, held),) * 2

        return jax.lax.scan(step, ends, length=STEPS)

    start = jnp.array(config.initial.T.ravel())
    whole = jax.jit(lambda ends: jax.lax.scan(period, ends, length=math.ceil(question.periods))[1])
    compiled, began = whole.lower(start).compile(), time.process_time()
    tube = np.asarray(compiled(start)).reshape(-1, 2, len(layout.states)).transpose(0, 2, 1)
    return tube, time.process_time() - began


def proved_for(question: Question) -> tuple[float, float]:
    """Return for how many seconds its boxes keep the constraints, and its CPU seconds."""
    config, (tube, seconds) = question.config, _tube(question)
    rules, layout = rules_of(config, question.rules), config.plant.layout
    variables = bounded(question.observation.variables)
    for step, box in enumerate(tube):
        variables[layout.x] = box
        truths = spans(config.plant.outputs.whole.tape, variables[: layout.plant_size])
        verdicts = verdicts_of(rules, variables, np.empty((0, 1)), truths)
        if not (np.isfinite(box).all() and verdicts[:, 0].min() == 1):
            return step * config.period / STEPS, seconds
    return question.horizon, seconds
