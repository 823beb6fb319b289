"""How large a model may be. Each limit is checked before the memory is taken."""

from nnmon_ros.errors import InputError

BYTES = 2**27  # of the file, and of the weights kept beside it
NODES = 10_000
LAYERS = 1_000
INPUTS = OUTPUTS = 8_192  # with the memory
VALUES = 65_536  # inputs and neurons, and elements of a tensor that depends on the input
WEIGHTS = 2**24  # of all layers, and elements of one constant
WORK = 2**26  # numbers in all the tensors computed while reading

OR_RUN = ", or set `bounds.method: run`, which runs the graph and needs no bounds"


class LimitError(InputError):
    """The model is past a limit, so that reading stops at once."""


def require(count: int, limit: int, what: str, other_way: str = "") -> None:
    """Refuse more than `limit` of something."""
    if count > limit:
        raise LimitError(
            f"too large: {count:,} {what}, where the limit is {limit:,}; "
            f"export a smaller model{other_way}"
        )
