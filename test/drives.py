"""Drives for the summary and the page: one real cycle, repeated with whatever a test changes."""

import dataclasses
import functools
import math

import numpy as np
from support import ACC, LEAD, simulated_run

from nnmon_ros import load_config
from nnmon_ros.monitor.report import Intervals, Verdict
from nnmon_ros.offline.report.trace import Trace
from nnmon_ros.offline.summary import Summary

QUICK = {"bounds.method": "split", "lookahead.horizon": 0}
VIOLATED, UNPROVED = Verdict("unsafe", "unsafe", -2.5, 0.0), Verdict("unknown", "unknown", -1, 0.0)


@functools.cache
def healthy():
    config = load_config(ACC, QUICK)
    return config, simulated_run(config, 2, disturbances=LEAD)[-1][0]


def event(cause, chosen=True, reason="", **fields):
    """Return what a cause changes in a report."""
    reasons = (f"{cause}: {reason}",) if reason else ()
    return {"holding": (cause,), "causes": (cause,) * chosen, "reasons": reasons, **fields}


def fault(name, suspect=None, reason="", **fields):
    return event(
        "fault", True, reason, fault=True, failed=(name,), suspects=(suspect or name,), **fields
    )


def unsafe(name="safe_distance", chosen=True):
    return event("unsafe", chosen, safety={name: VIOLATED})


def intervals(field, **changed):
    own = getattr(healthy()[1], field)
    return {field: Intervals(own.names, np.array(list((dict(own) | changed).values()), float))}


UNBOUNDED = (-math.inf, math.inf)


def drive(seconds, *spells, origin=0, keys=None):
    """Return (config, summary, trace) at 10 Hz. A spell is (first time, last time, changes)."""
    config, usual = healthy()
    config = load_config(ACC, QUICK | keys) if keys else config
    summary = Summary(config)
    trace = Trace(config, summary)
    for k in range(round(10 * seconds)):
        fields = {"stamp": origin * 10**9 + k * 10**8}
        for changes in (c for first, last, c in spells if first <= k / 10 <= last):
            for name, value in changes.items():
                before = fields.get(name, getattr(usual, name))
                fields[name] = before | value if isinstance(value, dict) else value
                if isinstance(value, tuple):
                    fields[name] = before + value
        report = dataclasses.replace(usual, alarm=bool(fields.get("causes")), **fields)
        summary.add(report, {})
        trace.add(report, {})
    return config, summary, trace
