"""Writes a replay as one HTML page that needs nothing else."""

import base64
import hashlib
import json
from collections.abc import Iterable, Sequence
from html import escape
from pathlib import Path

from nnmon_ros import __version__
from nnmon_ros.config import Config
from nnmon_ros.io.stretch import time_text
from nnmon_ros.offline.report.trace import Trace
from nnmon_ros.offline.summary import Episode, Summary, counted

_COLUMNS = (
    "",
    "Run",
    "From (s)",
    "To (s)",
    "Cycles",
    "Cause",
    "Failed tests",
    "Suspects",
    "Violated",
)


def _verdict(summary: Summary) -> tuple[str, str, str]:
    """Return a style, a headline and what it means."""
    episodes = counted(summary.episode_count, "alarm episode")
    if summary.faults:
        headline = f"{'Faults and unsafe states' if summary.unsafe else 'Fault'}: {episodes}"
        meaning = "The log contradicts the model, or a noise or disturbance range."
        return "bad", headline, meaning
    if summary.unsafe:
        return "bad", f"Unsafe: {episodes}", "No fault, but a constraint is proved to be violated."
    if summary.invalid == summary.cycles:
        return "doubt", "No verdict", "No cycle had valid intervals."
    if summary.episode_count:
        return "doubt", f"No fault, but {episodes}", "The table gives their causes."
    return "good", "No fault and no alarm", "The log fits the model and its ranges."


def _episode_row(number: int, episode: Episode, summary: Summary) -> str:
    names = (episode.causes, episode.failed, episode.suspects, episode.unsafe)
    cells = [str(episode.run)] * bool(summary.restarts)
    cells += [time_text(episode.start), time_text(episode.end), str(episode.cycles)]
    cells += [", ".join(group) for group in names]
    span = f'data-from="{episode.place!r}" data-length="{episode.cycles * summary.period!r}"'
    button = f'<button title="Zoom to this episode">{number}</button>'
    return f"<tr {span}><td>{button}{''.join(f'<td>{escape(cell)}' for cell in cells)}"


def _episodes(summary: Summary) -> str:
    if not summary.episodes:
        return ""
    rows = (_episode_row(k + 1, e, summary) for k, e in enumerate(summary.episodes))
    more = summary.episode_count - len(summary.episodes)
    return (
        '<h2>Alarm episodes</h2><div class="scroll"><table id="episodes"><thead><tr>'
        + "".join(f"<th>{name}" for name in _COLUMNS if name != "Run" or summary.restarts)
        + f"<tbody>{''.join(rows)}</table></div>"
        + (f"<p>{more} more are in the plots and in the result file.</p>" if more else "")
    )


def _figures(
    title: str, key: str, kind: str, figures: Iterable[tuple[str, str]], first: int
) -> str:
    html = "".join(
        f'<figure data-{kind}="{first + k}"><figcaption><b>{escape(name)}</b> '
        f"<span>{escape(remark)}</span><output></output></figcaption><canvas></canvas></figure>"
        for k, (name, remark) in enumerate(figures)
    )
    return html and f'<h2>{title}</h2><p class="key">{key}</p>{html}'


def _plots(config: Config, summary: Summary) -> str:
    layout = config.plant.layout
    band, value = '<i class="band"></i>', '<i class="value"></i>'
    bad = '<i class="failed"></i>'
    truth = f" {value} true value {bad} miss" if summary.compared else ""
    groups = (
        ("States", f"{band} interval{truth}", layout.states),
        (
            "Readings",
            f"{band} predicted a cycle before {value} reading {bad} failed",
            layout.outputs,
        ),
        (
            "Commands",
            f"{band} a healthy controller's {value} command {bad} failed",
            layout.commands,
        ),
    )
    html, first = "", 0
    for title, key, names in groups:
        html += _figures(title, key, "band", ((name, "") for name in names), first)
        first += len(names)
    rules = [
        (n, str(config.parameters.get(f"constraint.{n}", ""))) for n in config.constraints.names
    ]
    key = f"{value} worst-case slack; above zero the constraint is proved"
    return html + _figures("Safety margins", key, "margin", rules, 0)


def report_page(
    config: Config, summary: Summary, trace: Trace, title: str, warnings: Sequence[str]
) -> str:
    """Return the page: the verdict, the episodes, then the plots."""
    script, style = (
        Path(__file__).with_name(f"page.{end}").read_text("utf-8") for end in ("js", "css")
    )
    rows, layout = trace.rows(), config.plant.layout
    data = {
        "rows": len(rows),
        "bands": len(layout.states + layout.outputs + layout.commands),
        "period": config.period,
        "origin": summary.first_stamp / 1e9,
        "columns": base64.b64encode(rows.T.astype("<f8").tobytes()).decode(),
    }
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    policy = f"default-src 'none'; style-src 'unsafe-inline'; script-src 'sha256-{digest}'"
    mood, headline, meaning = _verdict(summary)
    facts = "".join(f"<li>{escape(fact.replace('`', ''))}" for fact in summary.facts())
    facts += "".join(f'<li class="warning">{escape(warning)}' for warning in warnings)
    thinned = (
        f"Away from the starts of episodes, a mark shows the extremes of {trace.stride} cycles; "
        "replay with --start and --end to see each."
    )
    return f"""<!doctype html>
<html lang="en"><meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="{policy}">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{escape(headline)} · {escape(title)}</title><style>{style}</style>
<header class="{mood}"><h1>{escape(headline)}</h1><p>{meaning}</p></header>
<p class="source">{escape(title)} · nnmon {__version__}</p><ul>{facts}</ul>
{_episodes(summary)}
<nav><div class="tools">
<button id="all">Whole log</button><button id="out" aria-label="Zoom out">−</button>
<button id="in" aria-label="Zoom in">+</button><button id="left" aria-label="Earlier">←</button>
<button id="right" aria-label="Later">→</button>
<label><input type="checkbox" id="centred"> Centre on the intervals</label>
<span class="key"><i class="alarm"></i> alarm <i class="invalid"></i> no valid intervals
<i class="degraded"></i> degraded</span><output id="span"></output></div>
<canvas id="overview"></canvas></nav>
<p class="key">Drag across a plot to zoom; double-click for the whole log.
{thinned if trace.stride > 1 else ""}</p>
{_plots(config, summary)}
<script type="application/json" id="data">{json.dumps(data)}</script>
<script>{script}</script></html>
"""
