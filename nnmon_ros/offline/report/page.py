"""Writes a replay as one HTML page that needs nothing else."""

import base64
import hashlib
import itertools
import json
from collections.abc import Iterator, Sequence
from html import escape
from pathlib import Path

from nnmon_ros import __version__
from nnmon_ros.config import Config
from nnmon_ros.io.stretch import time_text
from nnmon_ros.offline.report.tables import Tables
from nnmon_ros.offline.report.trace import Trace
from nnmon_ros.offline.report.verdict import verdict_of
from nnmon_ros.offline.summary import BOUNDLESS, Summary

_SCRIPTS = ("data.js", "draw.js", "page.js")
# What each part of a plot is called, in its key and in its readout.
_STATES = {"band": "interval", "value": "true value", "fault": "miss"}
_READINGS = {"band": "predicted", "value": "reading", "fault": "failed test"}
_READINGS |= {"outlier": "dropped outlier", "silent": "silent"}
_COMMANDS = {"band": "healthy controller", "value": "command", "shielded": "shield's command"}
_COMMANDS |= {"fault": "failed test", "silent": "silent"}
_MARGINS = {"value": "least margin", "unsafe": "violated"}


def _plots(config: Config, summary: Summary) -> Iterator[str]:
    layout, numbers = config.plant.layout, itertools.count()
    unused = {"outlier"} if not summary.outliers else set()
    unused |= {"shielded"} if not summary.shield else set()
    for title, labels, names in (
        ("States", _STATES if summary.compared else {"band": _STATES["band"]}, layout.states),
        ("Readings", _READINGS, layout.outputs),
        ("Commands", _COMMANDS, layout.commands),
        ("Safety margins", _MARGINS, config.constraints.names),
    ):
        if not names:
            continue
        key = " ".join(
            f'<span><i class="{part}"></i> {label}</span>'
            for part, label in labels.items()
            if part not in unused
        )
        yield f'<section data-labels="{escape(json.dumps(labels))}"><h2>{title}</h2>'
        yield f'<p class="key">{key}</p>'
        for name in names:
            rule = config.parameters.get(f"constraint.{name}", "") if labels is _MARGINS else ""
            yield (
                f'<figure data-plot="{next(numbers)}"><figcaption><b>{escape(name)}</b> '
                f'<span>{escape(str(rule))}</span><button class="save">Save picture</button>'
                '</figcaption><output aria-live="off"></output><canvas tabindex="0" role="img" '
                f'aria-label="{title}: {escape(name)}"></canvas></figure>'
            )
        yield "</section>"


def _text_of(name: str) -> str:
    return Path(__file__).with_name(name).read_text("utf-8")


def report_page(
    config: Config, summary: Summary, trace: Trace, title: str, warnings: Sequence[str]
) -> str:
    """Return the page: the verdict, the constraints, the episodes, then the plots."""
    script, rows, tables = "".join(map(_text_of, _SCRIPTS)), trace.rows(), Tables(config, summary)
    data = {
        "rows": len(rows),
        "names": trace.names,
        "period": config.period,
        "boundless": BOUNDLESS,
        "origin": (summary.first_stamp - tables.zero) / 1e9,
        "columns": base64.b64encode(rows.T.astype("<f8").tobytes()).decode(),
    }
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    policy = f"default-src 'none'; style-src 'unsafe-inline'; script-src 'sha256-{digest}'"
    mood, headline, meaning = verdict_of(summary, tables.time)
    facts = "".join(f"<li>{escape(fact.replace('`', ''))}" for fact in summary.facts())
    facts += "".join(f'<li class="warning">{escape(warning)}' for warning in warnings)
    zero = f" · times are seconds after {time_text(tables.zero)}" if tables.zero else ""
    thinned = (
        f"Away from the starts of episodes, a mark shows the extremes of {trace.stride} cycles; "
        "replay with --start and --end to see each."
    )
    return f"""<!doctype html>
<html lang="en"><meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="{policy}">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{escape(headline)} · {escape(title)}</title><style>{_text_of("page.css")}</style>
<header class="{mood}"><h1>{escape(headline)}</h1><p>{escape(meaning)}</p></header>
<p class="source">{escape(title)} · nnmon {__version__}{zero}</p>
{tables.constraints()}{tables.episodes(alarms=True)}{tables.episodes(alarms=False)}
<ul>{facts}</ul>
<nav><div class="tools">
<button id="all">Whole log</button><button id="out" aria-label="Zoom out">−</button>
<button id="in" aria-label="Zoom in">+</button><button id="left" aria-label="Earlier">←</button>
<button id="right" aria-label="Later">→</button><button id="top">Tables</button>
<a id="link" href="#" title="Copy a link to this view">Copy link</a>
<label><input type="checkbox" id="centred"> Centre on the intervals</label>
<output id="span"></output></div>
<canvas id="overview" role="img" aria-label="The whole log"></canvas></nav>
<p class="key"><span><i class="alarm"></i> alarm</span> <span><i class="unsafe"></i> unsafe</span>
<span><i class="invalid"></i> no valid intervals</span>
<span><i class="unbounded"></i> unbounded interval</span></p>
<p class="key">Click or tap a plot for its numbers, and drag across it to zoom. Keys: ← and → step,
ten at a time with Shift; + and − zoom; 0 or a double click shows the whole log.
{thinned if trace.stride > 1 else ""}</p>
{"".join(_plots(config, summary))}
<script type="application/json" id="data">{json.dumps(data)}</script>
<script>{script}</script></html>
"""
