"""A cycle under way: each stage adds its results, and at the end they become the report."""

import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import compress

from nnmon_ros.model.layout import Layout
from nnmon_ros.monitor.alarm import PASS, must_warn
from nnmon_ros.monitor.belief import Belief
from nnmon_ros.monitor.command.forecast import Outlook
from nnmon_ros.monitor.command.test import Failure, Question, Tested
from nnmon_ros.monitor.estimation.estimator import Evidence, Finding
from nnmon_ros.monitor.inputs.conflicts import Conflict
from nnmon_ros.monitor.inputs.observation import Observation
from nnmon_ros.monitor.report import Intervals, Report, Verdict
from nnmon_ros.observer.estimate import Estimate
from nnmon_ros.sets.interval import INF, published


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
    question: Question | None = None
    failures: tuple[Failure, ...] = ()
    suspects: tuple[str, ...] = ()
    outlook: Outlook = field(init=False)
    ahead: Estimate = field(init=False)
    status: str = field(init=False)
    detail: str = field(init=False)
    safety: Mapping[str, Verdict] = field(init=False)
    too_close: tuple[str, ...] = ()  # the outputs that read −inf and concern a constraint
    blind: tuple[str, ...] = ()
    holding: tuple[str, ...] = ()
    reasons: tuple[str, ...] = ()

    @property
    def fault(self) -> bool:
        """Whether a test has failed."""
        return self.finding.fault or bool(self.failures or self.conflicts)

    @property
    def conflicts(self) -> tuple[Conflict, ...]:
        """The samples that have contradicted others of their stamp."""
        return self.observation.dispute.conflicts if self.observation.dispute else ()

    def _failed(self, layout: Layout) -> tuple[str, ...]:
        outputs = compress(layout.outputs, self.finding.failed)
        commands = (layout.commands[k] for k in sorted({f.command for f in self.failures}))
        twice = (conflict.name.removeprefix("applied.") for conflict in self.conflicts)
        return tuple(dict.fromkeys((*outputs, *commands, *twice)))

    def report(self, layout: Layout) -> Report:
        """Give the results their names."""
        tested, finding, causes = self.tested, self.finding, self.belief.alarm.causes
        names, fault = layout.outputs + layout.commands, self.fault
        readings = dict(zip(names, self.observation.values.tolist(), strict=True))
        if (extremes := self.observation.extremes) is not None:
            readings |= {n: v for n, v in zip(names, extremes.tolist(), strict=False) if v}
        dropped = () if finding.dropped is None else tuple(compress(names, finding.dropped))
        assert self.belief.next_output is not None
        guard = self.belief.guard
        shield = guard.action if guard else ""
        return Report(
            stamp=self.observation.stamp,
            cycle_time=time.monotonic() - self.started,
            status=self.status,
            detail=self.detail,
            state=Intervals(layout.states, published(self.finding.estimate.box)),
            next_state=Intervals(layout.states, published(self.ahead.box)),
            next_output=Intervals(layout.outputs, self.belief.next_output),
            command=Intervals(layout.commands, published(tested.bounds)),
            expected=dict(zip(layout.commands, tested.expected.tolist(), strict=True)),
            exact=tested.exact,
            late=self.late,
            safety=self.safety,
            readings=readings,
            fault=fault,
            failed=self._failed(layout) if fault else (),
            suspects=self.suspects,
            alarm=bool(causes),
            causes=causes,
            holding=self.holding,
            reasons=self.reasons,
            warning=must_warn(self.status, causes, self.holding, dropped, shield not in ("", PASS)),
            silent=self.observation.absences.silent,
            dropped=dropped,
            shield=shield,
            shielded=dict(zip(layout.commands, guard.commands.tolist(), strict=True))
            if guard
            else {},
        )
