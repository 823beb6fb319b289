"""Runs the monitor over a recording."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from nnmon_ros.config import Config
from nnmon_ros.monitor import Report, Sample, Session
from nnmon_ros.monitor.report import UNSAFE
from nnmon_ros.offline.simulate import Scenario, log_columns, simulate

Message = tuple[int, list[Sample]]  # when it arrived, and what it carried
Truth = dict[str, float]


def replay(session: Session, messages: Iterable[Message]) -> Iterator[tuple[Report, Truth]]:
    """Yield each cycle's report, with the true state if the recording has it at that stamp."""
    truths: dict[int, Truth] = {}

    def with_truth(reports: list[Report]) -> Iterator[tuple[Report, Truth]]:
        for report in reports:
            truth = truths.get(report.stamp, {})
            for stamp in [stamp for stamp in truths if stamp <= report.stamp]:
                del truths[stamp]
            yield report, truth

    for arrival, samples in messages:
        inputs = []
        for sample in samples:
            if sample.name.startswith("true."):
                truths.setdefault(sample.stamp, {})[sample.name.removeprefix("true.")] = (
                    sample.value
                )
            else:
                inputs.append(sample)
        yield from with_truth(session.push(inputs, arrival))
    yield from with_truth(session.finish())


def simulated_messages(config: Config, scenario: Scenario, duration: float) -> Iterator[Message]:
    """Yield a simulated run as if it were read from a log."""
    names = log_columns(config)
    for stamp, values in simulate(config, scenario, duration):
        yield stamp, [Sample(n, stamp, v) for n, v in zip(names, values.tolist(), strict=True)]


def misses(report: Report, truth: Truth) -> list[str]:
    """Name the states whose true value is outside an interval that is marked valid."""
    if not (truth and report.valid):
        return []
    return [
        name
        for name, (low, high) in zip(report.state, report.state.ends(), strict=True)
        if name in truth and (truth[name] < low or truth[name] > high)
    ]


@dataclass
class Summary:
    """Counts over a replay."""

    cycles: int = 0
    faults: int = 0
    unsafe: int = 0
    invalid: int = 0
    missed: int = 0
    seconds: float = 0.0

    def add(self, report: Report, truth: Truth) -> None:
        """Count one cycle."""
        self.cycles += 1
        self.faults += report.fault
        self.unsafe += any(UNSAFE in verdict[:2] for verdict in report.safety.values())
        self.invalid += not report.valid
        self.missed += bool(misses(report, truth))
        self.seconds += report.cycle_time

    def __str__(self) -> str:
        return (
            f"{self.cycles} cycles: {self.faults} with a fault, {self.unsafe} unsafe, "
            f"{self.invalid} without valid intervals, {self.missed} that miss a `true.*` value; "
            f"{1000 * self.seconds / max(self.cycles, 1):.2f} ms per cycle"
        )
