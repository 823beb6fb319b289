"""The table of keys. `N` stands for a name."""

from dataclasses import dataclass
from typing import Any

from nnmon_ros.config import kinds
from nnmon_ros.config.kinds import Kind, choice
from nnmon_ros.network.bounds import METHODS, SOLVERS
from nnmon_ros.sets.interval import UNBOUNDED

FORMAT_VERSION = 1
ALARM_CAUSES = ("fault", "unsafe", "silent", "lost", "unknown")


@dataclass(frozen=True)
class Key:
    """One row of the table. With no default, the meaning says what happens without the key."""

    pattern: str
    kind: Kind
    meaning: str
    default: Any = None


_PLANT = [
    Key("format_version", kinds.COUNT, "The version of this file format.", FORMAT_VERSION),
    Key("period", kinds.POSITIVE, "Seconds per cycle: the controller's period. Required."),
    Key(
        "time_model",
        choice("discrete"),
        "`discrete`: `dynamics` is the next value, and samples count as taken on the tick.",
        "discrete",
    ),
    Key("states", kinds.NAMES, "The plant's states, in the order of all arrays and matrices.", ()),
    Key(
        "state.N.dynamics",
        kinds.EXPRESSION,
        "The state's equation, in states, commands, disturbances, references and constants.",
    ),
    Key(
        "state.N.initial",
        kinds.INTERVAL,
        "Where the state is at the first cycle; without it, anywhere in `range`.",
    ),
    Key("state.N.range", kinds.INTERVAL, "Where the state can ever be.", UNBOUNDED),
    Key("matrix.A", kinds.NUMBERS, "Instead of `dynamics`: A of A·x + B·u + F·g + w, row-major."),
    Key("matrix.B", kinds.NUMBERS, "B: a row per state, a column per command."),
    Key("matrix.C", kinds.NUMBERS, "Instead of `equals`: a row per output, a column per state."),
    Key("matrix.F", kinds.NUMBERS, "F: a row per state, a column per entry of `matrix.g`."),
    Key(
        "matrix.g",
        kinds.EXPRESSIONS,
        "The nonlinear terms. A disturbance enters as one of them, or, if it has a state's name, "
        "as that state's w.",
    ),
    Key("constant.N", kinds.NUMBER, "A number that expressions can name."),
    Key(
        "disturbance.N.range",
        kinds.BOUNDED,
        "An unknown signal that stays in this range. Too narrow raises false faults.",
    ),
    Key("reference.N.value", kinds.NUMBER, "A known signal's value until a sample gives another."),
]

_SIGNALS = [
    Key("outputs", kinds.NAMES, "The readings. Required."),
    Key(
        "output.N.equals",
        kinds.EXPRESSION,
        "What is measured, as an expression of states; without it, the state of that name.",
    ),
    Key(
        "output.N.noise",
        kinds.BOUNDED,
        "The range of reading minus truth, in the reading's units. Required. Too narrow raises "
        "false faults; too wide hides real ones.",
    ),
    Key("commands", kinds.NAMES, "The plant's inputs, in the order of the network's outputs.", ()),
]

_CONTROLLER = [
    Key(
        "controller.model",
        kinds.TEXT,
        "The ONNX file: a path relative to this file, or `package://NAME/PATH`.",
    ),
    Key("controller.output", kinds.TEXT, "The model's output to use, if it has several."),
    Key("controller.sha256", kinds.TEXT, "The model file's checksum; another file is refused."),
    Key("controller.inputs", kinds.EXPRESSIONS, "The network's inputs: readings and references."),
]

_MONITOR = [
    Key(
        "constraint.N",
        kinds.TEXT,
        "An inequality, or a chain of two, to prove. An output's name stands for every reading "
        "that its noise allows; a name that is also a state's means the state.",
    ),
    Key("observer.mode", choice("paper"), "`paper`: the interval observer.", "paper"),
    Key(
        "observer.gain",
        kinds.NUMBERS,
        "L, row-major: a row per state, a column per output. `nnmon design` writes it.",
    ),
    Key("observer.gamma", kinds.POSITIVE, "The H∞ gain that `nnmon design` reached; not used."),
    Key(
        "bounds.method",
        choice(*METHODS),
        "How the network is bounded; without it, `milp` if it is piecewise linear.",
    ),
    Key("bounds.solver", choice(*SOLVERS), "The solver of `milp`.", "scip"),
    Key(
        "bounds.deadline",
        kinds.POSITIVE,
        "Seconds per cycle for the bounds; a miss costs width only. Without it: half the period "
        "in the node, and none elsewhere.",
    ),
    Key(
        "alarm.causes",
        kinds.list_of(choice(*ALARM_CAUSES), f"list of {choice(*ALARM_CAUSES).label}"),
        "What raises the alarm.",
        ALARM_CAUSES[:4],
    ),
]

SECTIONS = {"Plant": _PLANT, "Signals": _SIGNALS, "Controller": _CONTROLLER, "Monitor": _MONITOR}
KEYS = {key.pattern: key for section in SECTIONS.values() for key in section}
