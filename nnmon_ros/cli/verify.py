"""Prove the constraints from anywhere in `initial`, or find a run that violates one."""

import argparse
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING

from nnmon_ros.cli.options import add_config, is_same_file, outputs, overrides, refuse_overwrite
from nnmon_ros.cli.progress import with_progress
from nnmon_ros.errors import InputError, located

if TYPE_CHECKING:
    from nnmon_ros.offline.verify.decision import Decision

_STATUS = {"proved": 0, "violated": 1, "undecided": 3}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the subcommand's arguments."""
    add_config(parser)
    add = parser.add_argument
    add("--horizon", type=float, required=True, metavar="S", help="the seconds to cover")
    add("--deadline", type=float, default=60.0, metavar="S", help="when to give up; default: 60")
    add("-o", "--out", type=Path, metavar="LOG", help="for a violation's log: .csv, .mcap or .db3")
    add("--plot", type=Path, metavar="PNG", help="draw the tube of what is proved")
    add("-j", "--jobs", type=int, metavar="N", help="processes; one per core")
    parser.epilog = "The exit status is 0 if proved, 1 if violated, and 3 if undecided."


def run(options: argparse.Namespace) -> int:
    """Run the subcommand."""
    from nnmon_ros.config import load_config
    from nnmon_ros.io.logs import write_log
    from nnmon_ros.offline.team import cores
    from nnmon_ros.offline.verify.decision import Decision
    from nnmon_ros.offline.verify.question import question_of

    _check(options)
    config = load_config(options.config, overrides(options))
    with located(options.config):
        decision = Decision(question_of(config, options.horizon), options.jobs or cores())

    def fraction() -> float:
        return float(max(decision.proof.share, decision.seconds / options.deadline))

    with closing(decision.steps(options.deadline)) as steps:
        for _ in with_progress(steps, "verifying", fraction):
            pass
    print(*_lines(decision), sep="\n")
    if decision.violation and options.out:
        write_log(options.out, config, decision.violation.rows)
        print(f"wrote {options.out}")
    if options.plot:
        from nnmon_ros.offline.verify.plot import plot_tube

        plot_tube(decision, options.plot)
        print(f"wrote {options.plot}")
    return _STATUS[decision.answer]


def _check(options: argparse.Namespace) -> None:
    """Refuse now what would otherwise fail after the work."""
    if not options.deadline > 0:
        raise InputError(f"--deadline: is {options.deadline:g}; give seconds above 0")
    if options.jobs is not None and options.jobs < 1:
        raise InputError(f"--jobs: is {options.jobs}; give 1 or more")
    for path in outputs(options):
        refuse_overwrite(path, options.config)
        if path.is_dir() or not path.parent.is_dir():
            raise InputError(f"{path}: name a file in a folder that exists")
    if options.out and options.plot and is_same_file(options.out, options.plot):
        raise InputError(f"{options.plot}: is also the log; write to another file")


def _lines(decision: "Decision") -> list[str]:
    question, proof, config = decision.question, decision.proof, decision.question.config
    under = " under the backup" if config.shield else ""
    if run := decision.violation:
        first = run.rows[0][1][len(config.inputs) :]
        start = zip(config.plant.layout.states, first, strict=True)
        return [
            f"violated: {run.broken} fails{under} at {run.time:.6g} s",
            "from " + ", ".join(f"{name} = {value:.6g}" for name, value in start),
            "a replay cannot show it: it lies between the ticks, or within the sensors' noise"
            if decision.shown is None
            else f"a replay says `unsafe` at {decision.shown * config.period:.6g} s",
        ]
    work = f"pieces proved: {proof.pieces}, simulations: {decision.search.count}, "
    work += f"seconds: {decision.seconds:.2f}"
    if proof.proved:
        span = f"for {question.horizon:g} s"
        if config.shield and config.shield.has_goal:
            span = (
                f"until `shield.until`, which is reached within {span[4:]}"
                if proof.won
                else f"{span} or until `shield.until`, which may not be reached by then"
            )
        return [f"proved: all constraints hold{under} from all of `initial`, {span}", work]
    lines = [f"undecided: {proof.percent} of `initial` is proved{under}, and no run violates"]
    if worst := proof.worst:
        name, seconds = config.constraints.names[worst.weakest], worst.periods * config.period
        reach = f"only proved for {seconds:.6g} s" if seconds >= 0 else "not proved at the start"
        lines.append(f"in the worst piece, {name} is {reach}")
    return [*lines, work, *question.notes]
