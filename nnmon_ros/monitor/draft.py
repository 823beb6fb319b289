"""A cycle under way: each stage adds its results, and at the end they become the report."""

import time
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from nnmon_ros.model.layout import Layout
from nnmon_ros.monitor.belief import Belief
from nnmon_ros.monitor.command.forecast import Outlook
from nnmon_ros.monitor.command.test import Tested
from nnmon_ros.monitor.estimation.estimator import Evidence, Finding
from nnmon_ros.monitor.inputs.observation import Observation
from nnmon_ros.monitor.report import Intervals, Report, Verdict
from nnmon_ros.observer.estimate import Estimate
from nnmon_ros.sets.interval import INF, Array, published


@dataclass(slots=True)
class Draft:
    """The fields are in the order in which the stages fill them."""

    observation: Observation
    started: float  # on the monotonic clock
    belief: Belief  # this cycle's own copy
    evidence: Evidence
    finding: Finding
    tested: Tested
    deadline: float = INF
    late: bool = False  # whether the deadline has cut work short
    fault: bool = False
    suspects: tuple[str, ...] = ()
    outlook: Outlook = field(init=False)
    ahead: Estimate = field(init=False)
    next_output: Array = field(init=False)
    status: str = field(init=False)
    detail: str = field(init=False)
    safety: Mapping[str, Verdict] = field(init=False)

    def report(self, layout: Layout) -> Report:
        """Give the results their names."""
        tested, names, causes = (
            self.tested,
            layout.outputs + layout.commands,
            self.belief.alarm.causes,
        )
        failed = np.flatnonzero(np.append(self.finding.failed, tested.failed)) if self.fault else ()
        return Report(
            stamp=self.observation.stamp,
            cycle_time=time.monotonic() - self.started,
            status=self.status,
            detail=self.detail,
            state=Intervals(layout.states, published(self.finding.estimate.box)),
            next_state=Intervals(layout.states, published(self.ahead.box)),
            next_output=Intervals(layout.outputs, self.next_output),
            command=Intervals(layout.commands, published(tested.bounds)),
            expected=dict(zip(layout.commands, tested.expected.tolist(), strict=True)),
            exact=tested.exact,
            late=self.late,
            safety=self.safety,
            readings=dict(zip(names, self.observation.values.tolist(), strict=True)),
            fault=self.fault,
            failed=tuple(names[k] for k in failed),
            suspects=self.suspects,
            alarm=bool(causes),
            causes=causes,
        )
