"""How close `tight` comes to the narrowest intervals that the readings allow."""

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from benchmarks.harness import print_table, ratio
from benchmarks.recording import PAPER_SCENARIO, PAPER_SECONDS, paper_config
from nnmon_ros.config import Config
from nnmon_ros.monitor import Report, Session
from nnmon_ros.offline.replay import Truth, replay, simulated_messages
from nnmon_ros.sets.interval import Array

Cycles = list[tuple[Report, Truth]]
# What is compared: a direction in the state now. One Euler step gives the next lead speed.
DIRECTIONS = {
    "lead speed": [0, 1, 0, 0, 0, 0],
    "predicted lead speed": [0, 1, 0.1, 0, 0, 0],
    "lead acceleration": [0, 0, 1, 0, 0, 0],
    "ego speed": [0, 0, 0, 0, 1, 0],
}


def narrowest(config: Config, cycles: Cycles) -> Array:
    """Return the widths at the last cycle, over all paths that fit every reading so far.

    The variables are the paths' deviations from the true one, about which friction is linearised:
    that drops terms of 1e-5 times a squared deviation.
    """
    a, _, f, c = config.plant.matrices()
    truth = np.array([list(state.values()) for _, state in cycles])
    readings = np.array([list(report.readings.values())[:4] for report, _ in cycles])
    noise, count = readings - truth @ c.T, len(cycles)
    steps = sparse.lil_matrix((6 * count - 6, 6 * count))
    pushes = np.zeros((count - 1, 6, 2))
    for k, state in enumerate(truth[:-1]):
        slopes = a + f @ (2 * np.diag(state)[[1, 4]])
        steps[6 * k : 6 * k + 6, 6 * k : 6 * k + 12] = np.hstack((-slopes, np.eye(6)))
        pushes[k, 2] = 0.2 * (config.plant.disturbances[0] - np.sin(0.03 * k))
    rows = sparse.vstack((steps, sparse.kron(sparse.eye(count), c)))
    ends = np.vstack((pushes.reshape(-1, 2), noise.reshape(-1, 1) - config.outputs[0].noise[::-1]))
    bounds = [*(config.initial - truth[0][:, None]), *[(None, None)] * (6 * count - 6)]
    problem = sparse.vstack((rows, -rows)), np.concatenate((ends[:, 1], -ends[:, 0]))
    widths = np.zeros(len(DIRECTIONS))
    for index, direction in enumerate(DIRECTIONS.values()):
        objective = np.concatenate((np.zeros(6 * count - 6), direction))
        widths[index] = -sum(linprog(s * objective, *problem, bounds=bounds).fun for s in (1, -1))
    return widths


def _widths(report: Report) -> Array:
    state, ahead = report.state, report.next_state
    intervals = [state["lead_speed"], ahead["lead_speed"], state["lead_accel"], state["ego_speed"]]
    return np.diff([*intervals, report.command["accel_command"]]).ravel()


def main() -> None:
    """Print the table."""
    runs: dict[str, Cycles] = {}
    for mode in ("paper", "tight"):
        config = paper_config({"observer.mode": mode, "lookahead.horizon": 0})
        if config is None:
            return
        messages = simulated_messages(config, PAPER_SCENARIO, PAPER_SECONDS)
        runs[mode] = list(replay(Session(config), messages))
    assert config is not None
    sampled = range(14, len(runs["tight"]), 15)
    best = np.array([narrowest(config, runs["tight"][: k + 1]) for k in sampled])
    ours = np.array([_widths(runs["tight"][k][0])[:-1] for k in sampled])
    paper, tight = (np.median([_widths(r) for r, _ in run], axis=0) for run in runs.values())
    excess = [*map(ratio, np.median(ours / best, axis=0)), ""]
    print_table(
        "Median widths on the paper's cruise control",
        ["interval", "`paper`", "`tight`", "narrower by", "`tight` over the narrowest possible"],
        [
            [name, f"{theirs:.3g}", f"{own:.3g}", ratio(theirs / own), over]
            for name, theirs, own, over in zip(
                [*DIRECTIONS, "command"], paper, tight, excess, strict=True
            )
        ],
    )


if __name__ == "__main__":
    main()
