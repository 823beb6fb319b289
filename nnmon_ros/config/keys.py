"""The table of keys. `N` stands for a name."""

from dataclasses import dataclass
from typing import Any

from nnmon_ros.config import kinds
from nnmon_ros.config.kinds import Kind, choice, one_or_each
from nnmon_ros.network.bounds import METHODS, SOLVERS
from nnmon_ros.sets.interval import UNBOUNDED

FORMAT_VERSION = 1
RUN = "run"  # the `bounds.method` that bounds nothing
ALARM_CAUSES = ("fault", "unsafe", "silent", "lost", "unproved", "unknown", "blind")


@dataclass(frozen=True)
class Key:
    """One row of the table. With no default, the meaning says what happens without the key."""

    pattern: str
    kind: Kind
    meaning: str
    default: Any = None


_PLANT = [
    Key("format_version", kinds.COUNT, "The version of this file format.", FORMAT_VERSION),
    Key("period", kinds.PERIOD, "Seconds per cycle: the controller's period. Required."),
    Key(
        "time_model",
        choice("discrete", "continuous"),
        "`discrete`: `dynamics` is the next value, and samples count as taken on the tick. "
        "`continuous`: it is the derivative.",
        "discrete",
    ),
    Key(
        "states",
        kinds.NAMES,
        "The plant's states, in the order of all arrays and matrices. With none there is no "
        "plant model, and outputs are plain readings.",
        (),
    ),
    Key(
        "state.N.dynamics",
        kinds.VECTOR,
        "The state's equation, in states, commands, disturbances, references and constants.",
    ),
    Key(
        "state.N.initial",
        one_or_each(kinds.INTERVAL, 2),
        "Where the state is at the first cycle; without it, anywhere in `range`. Leave it out if "
        "the monitor may start in mid-drive.",
    ),
    Key(
        "state.N.range",
        one_or_each(kinds.INTERVAL, 2),
        "Where the state can ever be. Restarts begin from it, and leaving it is a fault.",
        (UNBOUNDED,),
    ),
    Key("state.N.saturates", kinds.FLAG, "The state stops at the ends of its `range`.", False),
    Key(
        "state.N.reset_when",
        kinds.EXPRESSION,
        "A condition on references, such as `changed(track_id)`. In a cycle in which it holds, "
        "the state restarts from `range` and the readings, with no fault.",
    ),
    Key("state.N.size", kinds.SIZE, "Makes it a vector, with the elements `N[0]`, `N[1]`, ..."),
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
    Key(
        "constant.N",
        kinds.CONSTANT,
        "A number that expressions can name, or an interval that contains it. Isolation and "
        "calibration never widen it.",
    ),
    Key(
        "define.N",
        kinds.VECTOR,
        "A name for an expression or a vector. It means what it would if written out in its place.",
    ),
    Key(
        "disturbance.N.range",
        one_or_each(kinds.BOUNDED, 2),
        "An unknown signal that stays in this range. Too narrow raises false faults.",
    ),
    Key("disturbance.N.size", kinds.SIZE, "Makes it a vector, as for states."),
    Key(
        "disturbance.N.limits",
        one_or_each(kinds.INTERVAL, 2),
        "All that it can be when it is the culprit of a fault; without it, ten times its range. "
        "Beyond that, isolation blames something else.",
    ),
    Key(
        "reference.N.value",
        one_or_each(kinds.NUMBER_OR_FLAG, 1),
        "A known signal's value until a sample gives another. Without it the monitor is `waiting` "
        "until the first sample.",
    ),
    Key("reference.N.size", kinds.SIZE, "Makes it a vector, as for states."),
]

_OUTPUTS = [
    Key("outputs", kinds.NAMES, "The readings. Required."),
    Key(
        "output.N.equals",
        kinds.VECTOR,
        "What is measured, as an expression of states; without it, the state of that name.",
    ),
    Key(
        "output.N.noise",
        one_or_each(kinds.BOUNDED, 2),
        "The range of reading minus truth, in the reading's units. Too narrow raises false faults; "
        "too wide hides real ones. Required if there are states.",
    ),
    Key(
        "output.N.relative_noise",
        one_or_each(kinds.FRACTION, 2),
        "More noise, as a fraction of the true value: `[-0.02, 0.02]`, or just `0.02`, for 2%.",
        ((0.0, 0.0),),
    ),
    Key(
        "output.N.delay",
        kinds.TIME_SPAN,
        "How much older than its stamp the measured value is.",
        (0.0, 0.0),
    ),
    Key(
        "output.N.outliers",
        one_or_each(kinds.BUDGET, 2),
        "Of any n samples that the sensor sends in a row, up to k may be anything. Within that "
        "there is no fault. It costs width, and a lasting fault shows k samples later.",
    ),
    Key("output.N.wraps", kinds.FLAG, "An angle within ±2π that is right modulo 2π.", False),
    Key(
        "output.N.quaternion",
        kinds.FLAG,
        "A vector of 4 that is right up to its sign. Its `outliers` count whole quaternions.",
        False,
    ),
    Key(
        "output.N.valid_when",
        kinds.EXPRESSION,
        "A condition on references and readings. Where it does not hold the sample is absent, "
        "which is neither `degraded` nor `silent`.",
    ),
    Key("output.N.size", kinds.SIZE, "Makes it a vector, as for states."),
]

_COMMANDS = [
    Key("commands", kinds.NAMES, "The plant's inputs, in the order of the network's outputs.", ()),
    Key(
        "command.N.scale",
        one_or_each(kinds.NUMBER, 1),
        "command = clip(scale·network output + offset, limits).",
        (1.0,),
    ),
    Key("command.N.offset", one_or_each(kinds.NUMBER, 1), "See `scale`.", (0.0,)),
    Key(
        "command.N.equals",
        kinds.VECTOR,
        "Instead of `scale` and `offset`: an expression like those of `controller.inputs`, in "
        "which `action` is the network's output. `limits` clip it.",
    ),
    Key(
        "command.N.limits",
        one_or_each(kinds.INTERVAL, 2),
        "See `scale`. Also all that the actuator can do, whoever drives it and however it fails.",
        (UNBOUNDED,),
    ),
    Key(
        "command.N.noise",
        one_or_each(kinds.BOUNDED, 2),
        "The range of published minus computed command: rounding on the wire.",
        ((0.0, 0.0),),
    ),
    Key(
        "command.N.delay",
        kinds.TIME_SPAN,
        "The actuator's dead time: how long after its stamp a command takes effect.",
        (0.0, 0.0),
    ),
    Key(
        "command.N.on_timeout",
        kinds.HOLD_OR_NUMBER,
        "What the actuator does when no command comes.",
        "hold",
    ),
    Key("command.N.size", kinds.SIZE, "Makes it a vector, as for states."),
]

_CONTROLLER = [
    Key(
        "controller.model",
        kinds.TEXT,
        "The ONNX file: a path relative to this file, or `package://NAME/PATH`. Without it there "
        "is no command test, and the look-ahead lets commands be anything within `limits`.",
    ),
    Key("controller.output", kinds.TEXT, "The model's output to use, if it has several."),
    Key("controller.sha256", kinds.TEXT, "The model file's checksum; another file is refused."),
    Key("controller.weights_sha256", kinds.TEXT, "The checksum of the weights file beside it."),
    Key(
        "controller.inputs",
        kinds.EXPRESSIONS,
        "The network's inputs, concatenated: expressions of readings, references and the "
        "controller's memory.",
    ),
    Key(
        "controller.memory.N",
        kinds.TEXT,
        "The graph's input N is this output of the step before, and zero at first. Leave it out "
        "of `controller.inputs`.",
    ),
    Key("network.N.model", kinds.TEXT, "A further ONNX file, called as `N(inputs...)`."),
    Key("network.N.output", kinds.TEXT, "Its output to use, if it has several."),
    Key(
        "controller.shared_inputs",
        kinds.FLAG,
        "The controller reads the very samples that the monitor reads, not its own noisy copies.",
        False,
    ),
    Key(
        "controller.latency",
        kinds.TIME_SPAN,
        "How much older than a command's stamp the samples are that it was computed from. Without "
        "it: 0 if the stamps are the same, else up to a period.",
    ),
    Key(
        "controller.active",
        kinds.EXPRESSION,
        "A condition on references. Where it does not hold, someone else drives: the command test "
        "and the look-ahead are suspended.",
    ),
]

_MONITOR = [
    Key(
        "constraint.N",
        kinds.TEXT,
        "An inequality to prove, a chain of two, or several with `and` and `or`; it may end in "
        "`when CONDITION`. Of vectors it must hold for every element. An output's name stands for "
        "every reading that its noise allows; a name that is also a state's means the state.",
    ),
    Key(
        "observer.mode",
        choice("tight", "paper"),
        "`tight`: a zonotope filter, isolation and look-ahead. `paper`: the interval observer "
        "alone, which needs a gain and a bounded `initial`.",
        "tight",
    ),
    Key(
        "observer.gain",
        kinds.NUMBERS,
        "L, row-major: a row per state, a column per output. `nnmon design` writes it.",
    ),
    Key("observer.gamma", kinds.POSITIVE, "The H∞ gain that `nnmon design` reached; not used."),
    Key(
        "bounds.method",
        choice(*METHODS, RUN),
        "How the network is bounded; without it, `milp` if it is piecewise linear, else `split`. "
        "`run`, with `shared_inputs`, takes any deterministic graph: it runs onnxruntime, and "
        "assumes that two runs agree within `command.N.noise`.",
    ),
    Key("bounds.solver", choice(*SOLVERS), "The solver of `milp`.", "scip"),
    Key(
        "bounds.deadline",
        kinds.POSITIVE,
        "Seconds per cycle for bounds and look-ahead; a miss costs width only. Without it: half "
        "the period in the node, and none elsewhere.",
    ),
    Key("lookahead.horizon", kinds.DURATION, "Seconds to look ahead; 0 for none.", 2.0),
    Key(
        "isolation.window",
        kinds.PERIOD,
        "A fault is assumed to be noticed within this many seconds of its start. A longer gap "
        "in the data restarts the monitor.",
        10.0,
    ),
    Key(
        "isolation.recovery",
        kinds.PERIOD,
        "Seconds of agreement that clear a suspect; without it, `isolation.window`.",
    ),
    Key(
        "part.N",
        kinds.TEXTS,
        "Outputs, commands and disturbances that can fail together, such as a GPS fix. They are "
        "one culprit, named N.",
    ),
]

_SHIELD = [
    Key(
        "command.N.backup",
        one_or_each(kinds.EXPRESSION, 1),
        "The fallback law: an expression of readings, references and `previous(command)`, clipped "
        "to `limits`. Giving it, for every command, turns the shield on.",
    ),
    Key(
        "shield.until",
        kinds.TEXT,
        "The condition in which the backup has won, written like a constraint: `speed <= 0`. "
        "You vouch that the backup keeps all safe from there.",
    ),
    Key(
        "shield.horizon",
        kinds.PERIOD,
        "Seconds in which `until` must be reached. Without it, the proof covers just this long.",
        10.0,
    ),
    Key(
        "shield.mode",
        choice("advise", "enforce"),
        "`advise`: only report. `enforce`: its command drives the plant, and so the model.",
        "advise",
    ),
    Key(
        "command.N.shield_topic",
        kinds.TEXT,
        "Where the node publishes the shield's command; without it, the command's topic plus "
        "`_shielded`.",
    ),
]

_ALARM = [
    Key(
        "alarm.causes",
        kinds.list_of(choice(*ALARM_CAUSES), f"list of {choice(*ALARM_CAUSES).label}"),
        "What raises the alarm.",
        ALARM_CAUSES[:5],
    ),
    Key(
        "alarm.min_safe_for",
        kinds.DURATION,
        "Also raise it while some constraint is proved for fewer seconds than this.",
        0.0,
    ),
    Key(
        "alarm.max_age",
        kinds.PERIOD,
        "Data whose stamp is older than this on the node's clock count as silent. It needs the "
        "stamps on that clock.",
    ),
    Key(
        "alarm.trigger",
        kinds.COUNT,
        "Cycles in a row with a cause that raise it; one if `lost`.",
        1,
    ),
    Key("alarm.release", kinds.COUNT, "Cycles in a row without one that clear it.", 1),
    Key("alarm.latch", kinds.FLAG, "Once up, it stays up until `~/reset`.", False),
    Key(
        "recorder.folder",
        kinds.TEXT,
        "The node writes its inputs around each alarm there, for `nnmon replay`. A relative path "
        "starts at its working directory.",
    ),
    Key(
        "recorder.before",
        kinds.DURATION,
        "Seconds that a recording starts before its alarm. With less than `isolation.window`, a "
        "replay may name other suspects.",
        20.0,
    ),
    Key("recorder.after", kinds.DURATION, "Seconds that it goes on afterwards.", 5.0),
    Key("autostart", kinds.FLAG, "The node configures and activates itself.", True),
]

SOURCES = ("output.N", "command.N", "command.N.applied", "reference.N")
# Each of these can follow each of SOURCES.
BINDING = [
    Key(
        "topic",
        kinds.TEXT,
        "Where the signal comes from; without it `measurement`, or `command` for commands.",
    ),
    Key(
        "field",
        kinds.TEXT,
        "An expression of the message's fields; without it, the entry of that name in a `Signals` "
        "message.",
    ),
    Key("type", kinds.TEXT, "The message type, such as `nav_msgs/msg/Odometry`; else discovered."),
    Key(
        "stamp",
        kinds.TEXT,
        "The field with the time, an expression of fields in seconds, or `arrival`; without it "
        "the header's, or else the time of arrival.",
    ),
    Key("joints", kinds.TEXTS, "For a vector: the joint of each element, in the message's `name`."),
    Key(
        "timeout",
        kinds.PERIOD,
        "Seconds without a sample after which it is `silent`; without it three periods, and never "
        "for a reference. For a signal slower than `period`, give at least three of its intervals.",
    ),
]

SECTIONS = {
    "Plant": _PLANT,
    "Outputs": _OUTPUTS,
    "Commands": _COMMANDS,
    "Controller": _CONTROLLER,
    "Monitor": _MONITOR,
    "Shield": _SHIELD,
    "Alarm and node": _ALARM,
}
KEYS = {key.pattern: key for section in SECTIONS.values() for key in section} | {
    f"{source}.{key.pattern}": key for source in SOURCES for key in BINDING
}
