"""One ONNX node with its inputs at hand, as the operators see it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import onnx
from onnx import helper

from nnmon_ros.errors import InputError
from nnmon_ros.network.onnx.file import Constant
from nnmon_ros.network.onnx.limits import OR_RUN
from nnmon_ros.network.onnx.symbolic import Affine, Builder

Tensor = Affine | Constant


def describe(node: onnx.NodeProto) -> str:
    """Name a node for a message. Many exporters name only its result."""
    return f"node `{node.name or ''.join(node.output[:1])}` ({node.op_type})"


def operator_name(node: onnx.NodeProto) -> str:
    """Return the node's operator, with its domain unless that is the standard one."""
    return str(node.op_type if node.domain in ("", "ai.onnx") else f"{node.domain}.{node.op_type}")


def unsupported(node: onnx.NodeProto) -> str:
    """Say that an operator cannot be bounded. One of ONNX's own can still be run."""
    runs = node.domain == "com.microsoft" or onnx.defs.has(str(node.op_type), str(node.domain))
    return (
        f"the operator {operator_name(node)} is not supported here; "
        f"export the policy with the operators listed in docs/networks.md{OR_RUN * runs}"
    )


@dataclass(frozen=True)
class Call:
    """A node, its inputs (None where left out), and the builder that receives its layers."""

    node: onnx.NodeProto
    inputs: list[Tensor | None]
    opset: int
    builder: Builder

    def setting(self, name: str, default: Any = None, position: int | None = None) -> Any:
        """Return an attribute, or the constant input that replaces it in later opsets."""
        if position is not None and self.has(position):
            return self.constant(position)
        for item in self.node.attribute:
            if item.name == name:
                found = helper.get_attribute_value(item)
                return found.decode(errors="replace") if isinstance(found, bytes) else found
        return default

    def integers(self, name: str, position: int | None = None) -> list[int]:
        """Return a setting that is a list of whole numbers, empty by default."""
        return [int(number) for number in np.ravel(self.setting(name, [], position))]

    def has(self, position: int) -> bool:
        """Say whether an optional input is given."""
        return position < len(self.inputs) and self.inputs[position] is not None

    def tensor(self, position: int) -> Tensor:
        """Return an input that must be given."""
        found = self.inputs[position] if position < len(self.inputs) else None
        if found is None:
            raise InputError(f"input {position + 1} is missing; export the model again")
        return found

    def constant(self, position: int) -> Constant:
        """Return an input that must not depend on the model's input."""
        found = self.tensor(position)
        if isinstance(found, Affine):
            raise InputError(
                f"`{self.node.input[position]}` depends on the model's input, "
                f"and only a constant can be bounded there; export it so{OR_RUN}"
            )
        return found

    def variable(self, position: int = 0) -> Affine:
        """Return an input that must depend on the model's input."""
        found = self.tensor(position)
        if not isinstance(found, Affine):
            raise InputError(
                f"only supported where `{self.node.input[position]}` is not constant; "
                f"export it so{OR_RUN}"
            )
        return found
