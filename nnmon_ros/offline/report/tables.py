"""The page's tables. A click on a row shows its moment in the plots."""

from collections.abc import Mapping, Sequence
from html import escape
from typing import NamedTuple

from nnmon_ros.config import Config
from nnmon_ros.io.stretch import time_text
from nnmon_ros.monitor.alarm import UNKNOWN, UNSAFE
from nnmon_ros.monitor.inputs.sample import SECOND
from nnmon_ros.offline.episodes import SHIELD, Episode, Moment
from nnmon_ros.offline.report.verdict import WELL_PROVED
from nnmon_ros.offline.summary import Summary, counted, share

_UNIX = 10**8 * SECOND  # a time above this is a date, and too long for an axis


class _Row(NamedTuple):
    cells: Mapping[str, str]  # by heading; the first is the button
    style: str
    span: tuple[Moment, Moment] | None  # to zoom to
    plot: int | None  # to scroll to
    remark: str = ""


def _row(row: _Row, headings: Sequence[str]) -> str:
    first, *cells = (escape(row.cells[heading]) for heading in headings)
    target = "" if row.plot is None else f' data-show="{row.plot}"'
    if row.span:
        target += f' data-from="{row.span[0].place!r}" data-to="{row.span[1].place!r}"'
        first = f'<button title="Show in the plots">{first}</button>'
    html = f'<tbody class="{row.style}"{target}><tr><th scope="row">{first}'
    html += "".join(f'<td data-label="{h}">{c}' for h, c in zip(headings[1:], cells, strict=True))
    if row.remark:
        html += f'<tr><td class="remark" colspan="{len(headings)}">{escape(row.remark)}'
    return html + "</tbody>"


def _table(title: str, name: str, rows: Sequence[_Row]) -> str:
    """Columns that no row fills are left out."""
    if not rows:
        return ""
    headings = [heading for heading in rows[0].cells if any(row.cells[heading] for row in rows)]
    return (
        f'<h2>{title}</h2><div class="scroll"><table id="{name}"><thead><tr>'
        + "".join(f"<th>{heading}" for heading in headings)
        + f"</thead>{''.join(_row(row, headings) for row in rows)}</table></div>"
    )


class Tables:
    """Counts time as the plots do: as the log does, or from its start if that has Unix times."""

    def __init__(self, config: Config, summary: Summary) -> None:
        self._summary, layout = summary, config.plant.layout
        self.zero = summary.first_stamp if abs(summary.first_stamp) > _UNIX else 0
        signals = list(enumerate(layout.outputs + layout.commands, len(layout.states)))
        self._signals = {name: plot for plot, name in signals}
        self._first_command = len(layout.states + layout.outputs)
        margins = enumerate(config.constraints.names, len(layout.states) + len(signals))
        self._margins = {name: plot for plot, name in margins}

    def time(self, moment: Moment) -> str:
        """Write a cycle's time."""
        return time_text(moment.stamp - self.zero)

    def constraints(self) -> str:
        """Return a row per constraint."""
        rows, cycles = [], self._summary.cycles
        for name, record in self._summary.constraints.items():
            when = record.when
            cells = {
                "Constraint": name,
                "Proved": share(record.proved, cycles),
                "Violated": share(record.violated, cycles),
                "Least margin": f"{record.margin:.4g}" if when else "",
                "Run": str(when.run) if when and self._summary.restarts else "",
                "At (s)": self.time(when) if when else "",
                "Margin unknown": counted(record.unbounded, "cycle") if record.unbounded else "",
            }
            style = "good" if record.proved >= WELL_PROVED * cycles else "doubt"
            style = "bad" if record.violated else style
            rows.append(_Row(cells, style, when and (when, when), self._margins[name]))
        return _table("Constraints", "constraints", rows)

    def _plot(self, episode: Episode) -> int | None:
        """Choose the plot that shows an episode best: that of a suspect whose own test failed."""
        if episode.cause == SHIELD:
            return self._first_command
        plots = self._margins if episode.cause in (UNSAFE, UNKNOWN) else self._signals
        names = [name for name in episode.names if name in episode.suspects]
        names += [*episode.names, *episode.suspects]
        return next((plots[name] for name in names if name in plots), None)

    def episodes(self, alarms: bool) -> str:
        """Return a row per alarm episode, or else per warning."""
        rows, summary = [], self._summary
        for episode in summary.episodes.listed(alarms):
            cells = {
                "Cause": episode.cause,
                "Suspects": ", ".join(episode.suspects),
                "Seen in": ", ".join(episode.names),
                "Run": str(episode.first.run) if summary.restarts else "",
                "First (s)": self.time(episode.first),
                "Last (s)": self.time(episode.last),
                "Cycles": str(episode.cycles),
                "Held until (s)": self.time(episode.held) if episode.held != episode.last else "",
            }
            span, style = (episode.first, episode.last), "bad" if alarms else "doubt"
            rows.append(_Row(cells, style, span, self._plot(episode), episode.reason))
        more = summary.episodes.count(alarms) - len(rows)
        names = ("Alarm episodes", "episodes") if alarms else ("Warnings", "warnings")
        rest = f"<p>{more} more are in the plots and in the result file.</p>" if more else ""
        return _table(*names, rows) + rest
