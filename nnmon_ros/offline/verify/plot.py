"""Draws the tube of what is proved, and the run that came closest to a violation."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from nnmon_ros.monitor.inputs.sample import SECOND
from nnmon_ros.offline.plots import BLUE, ORANGE, RED, band, save
from nnmon_ros.offline.verify.decision import Decision
from nnmon_ros.sets.interval import VAST

_ROWS = 6


def plot_tube(decision: Decision, path: Path) -> None:
    """Write a PNG file with a panel per state."""
    question, proof, config = decision.question, decision.proof, decision.question.config
    names, run = config.plant.layout.states, decision.violation or decision.search.closest
    columns = -(-len(names) // _ROWS)
    rows = -(-len(names) // columns)
    figure = Figure(figsize=(3 + 4 * columns, 1 + 1.6 * rows), layout="constrained")
    # Each box holds all through its period; of a discrete model, at its end.
    edges = np.minimum(np.arange(len(proof.tube) + 1) * config.period, question.horizon)
    times, tube = edges[1:], np.where(np.abs(proof.tube) < VAST, proof.tube, np.nan)
    if config.plant.continuous:
        times, tube = np.repeat(edges, 2)[1:-1], np.repeat(tube, 2, axis=0)
    for k, name in enumerate(names):
        axes = figure.add_subplot(rows, columns, k + 1, ylabel=name)
        if len(tube):
            band(axes, times, tube[:, k], f"proved, from {proof.percent} of initial", BLUE)
        if run:
            ticks = [stamp / SECOND for stamp, _ in run.rows]
            states = [row[len(config.inputs) + k] for _, row in run.rows]
            colour, label = (RED, "violation") if run.broken else (ORANGE, "closest run")
            axes.plot(ticks, states, color=colour, label=label)
    figure.axes[0].legend(fontsize="small")
    figure.suptitle(decision.answer)
    figure.supxlabel("seconds", fontsize="medium")
    save(figure, path)
