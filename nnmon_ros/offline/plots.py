"""Draws runs of the monitor."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from nnmon_ros.io.files import whole_file
from nnmon_ros.monitor import Report
from nnmon_ros.offline.replay import Truth
from nnmon_ros.sets.interval import Array

Run = Sequence[tuple[Report, Truth]]
ORANGE, BLUE, GREEN, RED = "#e69f00", "#0072b2", "#009e73", "#d55e00"


def times(run: Run) -> Array:
    """Return the cycles' stamps."""
    return np.array([report.time for report, _ in run])


def band(axes: Axes, time: Array, ends: Array, label: str, colour: str) -> None:
    """Shade an interval over time."""
    axes.fill_between(time, ends[:, 0], ends[:, 1], color=colour, alpha=0.45, lw=0.8, label=label)


def mark(axes: Axes, time: Array, label: str, colour: str, height: float) -> None:
    """Put ticks at these times, at a height between 0 and 1."""
    heights = np.full(len(time), height)
    axes.plot(time, heights, "|", color=colour, label=label, transform=axes.get_xaxis_transform())


def limit_to_steady(axes: Axes, series: Sequence[Array]) -> None:
    """Keep the wide first cycles from squeezing the rest of a plot."""
    values = np.concatenate([values[len(values) // 10 :].ravel() for values in series])
    low, high = values[np.isfinite(values)].min(), values[np.isfinite(values)].max()
    axes.set_ylim(low - 0.25 * (high - low), high + 0.25 * (high - low))


def save(figure: Figure, path: Path) -> None:
    """Write a PNG file."""
    for axes in figure.axes:
        axes.grid(alpha=0.25)
        axes.margins(x=0)
    with whole_file(path) as scratch:
        figure.savefig(scratch, dpi=110, format="png")
