"""The same car under our shield, `cbfpy` and AFRL's `run-time-assurance`."""

import argparse
import functools
import importlib.util
import itertools
import os
import sys
import time
from collections import OrderedDict, deque
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from benchmarks.harness import ROOT, duration, print_table, ratio
from nnmon_ros import Monitor

sys.path.append(str(ROOT / "test"))
from guarded import Car, Corners, config_of, drive

SLOW = True
# As cbfpy's README advises for a CPU.
JAX = {
    "JAX_PLATFORMS": "cpu",
    "JAX_ENABLE_X64": "1",
    "XLA_FLAGS": "--xla_cpu_multi_thread_eigen=false",
    "OPENBLAS_NUM_THREADS": "1",
}
PERIOD, BRAKE, THROTTLE, LAG = Car.period, -5.0, 2.0, 0.3
IN_FLIGHT = 3  # commands within the longest dead time
WINDOW = 9.0  # s: a stop from the speed limit
INPUT = np.array([[0.0], [0.0], [0.0], [1 / LAG]])

Guard = Callable[[dict[str, float], float], float]  # readings and a command, to a command
Filter = Callable[[Any, float], float]  # a state and a command, to a command


class Model(NamedTuple):
    """The one car that a peer believes in: x' = drift(x) + INPUT u, with the state of `Car`."""

    lead_braking: float
    masses: tuple[float, float]  # under throttle, and under the brake
    slope: float
    speed_limit: float

    def drift(self, x: Any, xp: Any) -> Any:
        """Return the rates in the array library `xp`. Stops are eased, to have a gradient."""
        _, lead, speed, force = x
        push = 1600 * force / xp.where(force > 0, *self.masses)
        pull = xp.maximum(push - 0.4 * speed**2 / self.masses[1] + self.slope, -speed / PERIOD)
        slowing = xp.minimum(self.lead_braking, lead / PERIOD)
        return xp.array([lead - speed, -slowing, pull, -force / LAG])

    def step(self, x: Any, command: Any, xp: Any) -> Any:
        """Advance by one period, by the midpoint rule."""
        push = INPUT[:, 0] * command
        return x + PERIOD * (self.drift(x + PERIOD / 2 * (self.drift(x, xp) + push), xp) + push)

    def stop(self, x: Any) -> Any:
        """Return the states under the full brake, from `x` on, in JAX."""
        import jax

        steps = round(WINDOW / PERIOD) + 1
        return jax.lax.scan(lambda x, _: (self.step(x, BRAKE, jax.numpy), x), x, None, steps)[1]


NOMINAL = Model(0.0, (1600.0, 1600.0), 0.0, 33.0)
WORST = Model(4.0, (1360.0, 1840.0), 0.2, 32.5)


def _headway(x: Any) -> Any:
    return x[0] - 2 - 0.5 * x[2]


def _cbfpy(model: Model, gain: float) -> Filter:
    """Build the barrier of cbfpy's cruise demo or, if the lead brakes, one from a full stop."""
    import jax.numpy as jnp
    from cbfpy import CBF, CBFConfig

    class Config(CBFConfig):
        def f(self, z: Any) -> Any:
            return model.drift(z, jnp)

        def g(self, z: Any) -> Any:
            return jnp.array(INPUT)

        def h_1(self, z: Any) -> Any:
            if not model.lead_braking:
                return jnp.array([])
            return _headway(model.stop(z)[1:].T).min(keepdims=True)

        def h_2(self, z: Any) -> Any:
            demo = [] if model.lead_braking else [_headway(z) + 0.5 * (z[1] - z[2]) ** 2 / BRAKE]
            return jnp.array([model.speed_limit - z[2], *demo])

        def alpha(self, h: Any) -> Any:
            return gain * h

    cbf = CBF.from_config(Config(n=4, m=1, u_min=[BRAKE], u_max=[THROTTLE]))
    return lambda x, command: np.asarray(cbf.safety_filter(x, np.array([command]))).item()


def _assurance(model: Model, gain: float | None) -> Filter:
    """Build an implicit ASIF or, without a gain, an implicit simplex. The backup is the brake."""
    import jax
    import jax.numpy as jnp
    from run_time_assurance import constraint, controller, rta, utils

    class Headway(constraint.ConstraintModule):
        def _compute(self, state: Any, params: Any) -> Any:
            return _headway(state)

    class Brake(controller.RTABackupController):
        def _generate_control(self, state: Any, step_size: float, controller_state: Any) -> Any:
            return jnp.array([BRAKE]), None

    # Their own `integrate` unrolls the window, which takes minutes to compile. These loop.
    class Asif(rta.ImplicitASIFModule):
        def integrate(self, state: Any, step_size: float, Nsteps: int) -> Any:
            def brake(now: Any, _: None) -> Any:
                x, sensitivity = model.step(now[0], BRAKE, jnp), now[1]
                return (x, sensitivity + step_size * self.jacobian(x, step_size) @ sensitivity), now

            return jax.lax.scan(brake, (state, jnp.eye(4)), None, Nsteps)[1]

    class Simplex(rta.ImplicitSimplexModule):
        def integrate(self, state: Any, step_size: float, control: Any) -> Any:
            return model.stop(model.step(state, control[0], jnp))

    class Module(Asif if gain else Simplex):
        def _setup_constraints(self) -> Any:
            alpha = constraint.PolynomialConstraintStrengthener([0, gain or 1])
            shared = {"alpha": alpha, "num_check_all": 0}  # no command moves the first point
            limit = constraint.ConstraintMaxStateLimit(model.speed_limit, 2, **shared)
            return OrderedDict(headway=Headway(**shared), speed_limit=limit)

        def _pred_state(self, state: Any, step_size: float, control: Any) -> Any:
            return model.step(state, control[0], jnp)

        def state_transition_system(self, state: Any) -> Any:
            return model.drift(state, jnp)

        def state_transition_input(self, state: Any) -> Any:
            return jnp.array(INPUT)

    compiled = ["integrate", "generate_barrier_constraint_mats"]
    module = Module(
        backup_window=WINDOW,
        backup_controller=Brake(),
        control_bounds_low=BRAKE,
        control_bounds_high=THROTTLE,
        jit_compile_dict=dict.fromkeys(compiled, True),
        **({"control_dim": 1, "solver_exception": True} if gain else {}),
    )

    def apply(x: Any, command: float) -> float:
        try:
            return module.filter_control(x, PERIOD, np.array([command])).item()
        except utils.SolverError:  # by default, it would pass the policy's command
            return BRAKE

    return apply


def _peer(apply: Filter, margin: float | None) -> Guard:
    """Give a filter the state, which neither peer estimates. Its drive is from the commands sent.

    With a margin, that is the worst state that the noise allows, as it will be after the dead time.
    """
    sent, force = deque([0.0] * IN_FLIGHT), 0.0

    def guard(read: dict[str, float], command: float) -> float:
        nonlocal force
        gap, speed = read["gap"], read["speed"]
        x = np.array([gap, speed + read["relative_speed"], speed, force])
        if margin is not None:
            noise = 0.03 + 0.002 * speed
            x += [-0.1 - 0.002 * gap - margin, -0.1 - noise, noise, 0]
            x[1] = max(x[1], 0)
            for earlier in sent:
                x = WORST.step(x, earlier, np)
        sent.append(min(max(apply(x, command), BRAKE), THROTTLE))
        force += (sent.popleft() - force) * -np.expm1(-PERIOD / LAG)
        return sent[-1]

    return guard


def _ours(config: Any) -> Guard:
    monitor, cycles = Monitor(config), itertools.count()

    def guard(read: dict[str, float], command: float) -> float:
        report = monitor.step(next(cycles) * PERIOD, read, {"accel_command": command})
        return report.shielded["accel_command"]

    return guard


# The module, the label, the builder, its model and gain, and the margin in metres. A tuned pair
# is the one with the least gap that broke none of episodes 100 to 119. That leaves nothing
# to spare, so each QP filter also runs with a wider margin.
PEERS = [
    ("cbfpy", "plain", _cbfpy, NOMINAL, 1.0, None),
    ("cbfpy", "tuned", _cbfpy, WORST, 15.0, 0.25),
    ("cbfpy", "tuned, 1 m margin", _cbfpy, WORST, 15.0, 1.0),
    ("run_time_assurance", "ASIF, plain", _assurance, NOMINAL, 1.0, None),
    ("run_time_assurance", "ASIF, tuned", _assurance, WORST, 20.0, 0.5),
    ("run_time_assurance", "ASIF, tuned, 1 m margin", _assurance, WORST, 20.0, 1.0),
    ("run_time_assurance", "simplex, tuned", _assurance, WORST, None, 1.0),
]


def _contenders() -> Iterator[tuple[str, Callable[[], Guard]]]:
    yield "our shield", functools.partial(_ours, config_of(Car))
    for module, label, build, model, gain, margin in PEERS:
        if importlib.util.find_spec(module):
            yield f"`{module}`, {label}", functools.partial(_peer, build(model, gain), margin)


def _episode(seed: int) -> tuple[Car, Callable[[], float]]:
    """Return a car and its policy. The seed fixes all that is random, whoever guards the car."""
    corner, kind = Corners(seed), seed % 5
    if kind == 0:
        return Car(corner), lambda: corner("policy", BRAKE, THROTTLE, 0.04)
    if kind == 1:
        return Car(corner), lambda: THROTTLE
    if kind == 2:
        return Car(corner, [150.0, 0.0, 29.9, 0.0], lambda _: 0), lambda: THROTTLE
    speed, when = corner.random.uniform(10, 29), corner.random.uniform(3, 6)
    start = [5 + 0.75 * speed, speed, speed, 0.0]
    return Car(corner, start, lambda t: -4.0 * (t >= when)), lambda: THROTTLE


def _run(
    guard: Guard, car: Car, policy: Callable[[], float], seconds: float, times: list[float]
) -> Any:
    def guarded(read: dict[str, float]) -> list[float]:
        command, started = policy(), time.process_time()
        command = guard(read, command)
        times.append(time.process_time() - started)
        return [command]

    return drive(None, car, seconds, guarded, shielded=False)


def _measure(fresh: Callable[[], Guard], seeds: range) -> tuple[int, float, float, list[float]]:
    """Return the episodes broken, the least headway to spare, the following gap, and the times."""
    times: list[float] = []
    _run(fresh(), *_episode(3), 2, [])  # compiles
    episodes = [_run(fresh(), *_episode(seed), 12, times) for seed in seeds]
    gaps = []
    for seed in seeds[:3]:
        car = Car(Corners(seed), [23.0, 25.0, 25.0, 0.0], lambda _: 0)
        gaps += [x[0] for x in _run(fresh(), car, lambda: THROTTLE, 25, times).states[-100:]]
    spare = min(_headway(x) for episode in episodes for x in episode.states)
    return sum(episode.broken for episode in episodes), spare, float(np.mean(gaps)), times


def _rows(count: int) -> Iterator[list[object]]:
    ours = None
    for label, fresh in _contenders():
        broken, spare, gap, times = _measure(fresh, range(count))
        mean = float(np.mean(times))
        ours = ours or mean
        lengths = f"{spare:.2f} m", f"{gap:.1f} m"
        yield [label, f"{broken}/{count}", *lengths, duration(mean), ratio(ours / mean)]
    broken = _measure(lambda: lambda _, command: command, range(count))[0]
    yield ["no guard", f"{broken}/{count}", "", "", "", ""]


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.shield_peers", description=__doc__)
    parser.add_argument("--episodes", type=int, default=20, help="per contender")
    count = parser.parse_args().episodes
    if count < 1:
        parser.error("--episodes must be at least 1")
    os.environ.update(JAX)
    for module in sorted({peer[0] for peer in PEERS}):
        if not importlib.util.find_spec(module):
            print(f"Left out: `{module}` is not installed; the `bench` extra has it.\n")
    header = ["", "broken", "least headway to spare", "gap at 25 m/s", "CPU per step", "faster by"]
    print_table("The shield and its peers", header, _rows(count))


if __name__ == "__main__":
    main()
