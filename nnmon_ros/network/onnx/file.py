"""Reads an ONNX file and its tensors, wherever they are kept."""

import hashlib
import math
import os
from collections.abc import Iterator
from graphlib import CycleError, TopologicalSorter
from pathlib import Path
from typing import Any

import numpy as np
import onnx
from google.protobuf.message import DecodeError
from numpy.typing import NDArray
from onnx import helper, numpy_helper

from nnmon_ros.errors import InputError
from nnmon_ros.network.onnx import limits

Constant = NDArray[Any]


def read_model(path: Path, sha256: str | None) -> onnx.ModelProto:
    """Parse the file, with the calls of its own functions written out."""
    try:
        limits.require(path.stat().st_size, limits.BYTES, "bytes")
        if not path.is_file():
            raise InputError("cannot read the model: it is not a file")
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read the model: {error.strerror}") from None
    digest = hashlib.sha256(content).hexdigest()
    if sha256 is not None and sha256.strip().lower() != digest:
        raise InputError(
            f"the file's SHA-256 is {digest}, not the {sha256} that was asked for; "
            "use the right file, or update `controller.sha256`"
        )
    try:
        model = onnx.load_model_from_string(content)
    except DecodeError:
        model = onnx.ModelProto()
    if not model.graph.output:
        raise InputError("not an ONNX model; export the controller as ONNX")
    limits.require(len(model.graph.node), limits.NODES, "nodes")
    edges = sum(len(node.input) + len(node.output) for node in model.graph.node)
    limits.require(edges, 5 * limits.NODES, "inputs and outputs of nodes")
    return _inlined(model) if model.functions else model


def _inlined(model: onnx.ModelProto) -> onnx.ModelProto:
    from onnx.inliner import inline_local_functions

    def calls(nodes: Any) -> list[tuple[str, str]]:
        inner = [call for node in nodes for graph in subgraphs(node) for call in calls(graph.node)]
        return [(node.domain, node.op_type) for node in nodes] + inner

    bodies: dict[tuple[str, str], list[tuple[str, str]]] = {("", ""): calls(model.graph.node)}
    for function in model.functions:
        bodies.setdefault((function.domain, function.name), []).extend(calls(function.node))
    sizes: dict[tuple[str, str], int] = {}
    try:
        for name in TopologicalSorter(bodies).static_order():
            sizes[name] = 1 + sum(sizes[call] for call in bodies.get(name, []))
            limits.require(sizes[name] - 1, limits.NODES, "nodes, with functions written out")
    except CycleError:
        raise InputError("a function of the model calls itself; export it again") from None
    try:
        return inline_local_functions(model)
    except Exception as error:  # the inliner's errors share no base class
        raise InputError(f"cannot write out the model's functions: {error}") from None


def opsets(model: onnx.ModelProto) -> dict[str, int]:
    """Return each domain's version. The standard one is "", and must be one that `onnx` knows."""
    found = {"": 0}
    for item in model.opset_import:
        domain = "" if item.domain == "ai.onnx" else item.domain
        found[domain] = max(found.get(domain, 0), item.version)
    if not model.opset_import and model.ir_version < 3:  # from before there were opsets
        found[""] = 1
    newest = onnx.defs.onnx_opset_version()
    if not 1 <= found[""] <= newest:
        raise InputError(
            f"its opset {found['']} is unknown, so its operators may mean anything; "
            f"export the model with an opset up to {newest}"
        )
    return found


def subgraphs(node: onnx.NodeProto) -> list[onnx.GraphProto]:
    """Return the bodies of an If, Loop or Scan."""
    return [item.g for item in node.attribute if item.HasField("g")]


def stored_tensors(graph: onnx.GraphProto) -> Iterator[onnx.TensorProto]:
    """Yield the weights and literals of a graph, and of those inside it."""
    yield from graph.initializer
    for node in graph.node:
        yield from (item.t for item in node.attribute if item.HasField("t"))
        for inner in subgraphs(node):
            yield from stored_tensors(inner)


def weights_files(path: Path) -> list[Path]:
    """Return where the files with a model's weights may be."""
    apart = [
        t for t in stored_tensors(read_model(path, None).graph) if t.data_location == t.EXTERNAL
    ]
    locations = {_entries(tensor).get("location", "") for tensor in apart}
    return [folder / name for folder in (path.parent, path.resolve().parent) for name in locations]


def element_type(code: int) -> "np.dtype[Any]":
    """Return the NumPy type for an ONNX one."""
    if not 1 <= code <= onnx.TensorProto.UINT64 or code == onnx.TensorProto.STRING:
        known = code in onnx.TensorProto.DataType.values()
        name = onnx.TensorProto.DataType.Name(code).lower() if known else code
        raise InputError(f"the type {name} is not supported; export in float16, 32 or 64")
    return np.dtype(helper.tensor_dtype_to_np_dtype(code))


class TensorReader:
    """Turns a model's tensors into arrays, and moves those in other files into the model."""

    def __init__(self, path: Path) -> None:
        # An installed model may be a link, with its weights linked beside it or left at the source.
        self._folders = [path.parent.resolve(), path.resolve().parent]
        self._bytes = [0, 0]  # read as tensors, and as whole files

    def read(self, tensor: onnx.TensorProto) -> Constant:
        """Return the tensor's values."""
        kind, count = element_type(tensor.data_type), math.prod(tensor.dims)
        limits.require(count, limits.WEIGHTS, f"numbers in `{tensor.name}`")
        if min(tensor.dims, default=0) < 0:
            raise InputError(f"`{tensor.name}` has a negative size; export the model again")
        try:
            if tensor.data_location == onnx.TensorProto.EXTERNAL:
                tensor.raw_data = self._external(tensor, count * kind.itemsize)
                tensor.data_location = onnx.TensorProto.DEFAULT
                del tensor.external_data[:]
            values = numpy_helper.to_array(tensor)
        except InputError:
            raise
        except (ValueError, TypeError, OverflowError, RuntimeError):
            raise InputError(
                f"the data of `{tensor.name}` is cut short or damaged; export the model again"
            ) from None
        if np.isnan(values).any():
            raise InputError(f"a weight in `{tensor.name}` is NaN; export the controller again")
        return values

    def pin(self, model: onnx.ModelProto, sha256: str | None) -> list[str]:
        """Check the weights files, joined in the order of their names. Return those unchecked."""
        apart = [t for t in stored_tensors(model.graph) if t.data_location == t.EXTERNAL]
        locations = sorted({_entries(tensor).get("location", "") for tensor in apart})
        if sha256 is None:
            return locations
        if not locations:
            raise InputError(
                "the model has no weights file; remove `controller.weights_sha256`, "
                "since `controller.sha256` covers all of it"
            )
        digest = hashlib.sha256()
        for location in locations:
            digest.update(self._content(location, 0, None))
        if sha256.strip().lower() != digest.hexdigest():
            raise InputError(
                f"the SHA-256 of `{'`, `'.join(locations[:5])}` is {digest.hexdigest()}, not the "
                f"{sha256} that was asked for; use the right weights, or update "
                "`controller.weights_sha256`"
            )
        return []

    def _external(self, tensor: onnx.TensorProto, size: int) -> bytes:
        entries = _entries(tensor)
        return self._content(entries.get("location", ""), int(entries.get("offset", 0)), size)

    def _content(self, location: str, offset: int, size: int | None) -> bytes:
        """Read a piece of a weights file, or without a size all of it."""
        if "\0" in location:
            raise InputError("the name of the weights file is damaged; export the model again")
        places = [Path(os.path.realpath(folder / location)) for folder in self._folders]
        file = next((place for place in places if os.path.exists(place)), places[0])
        if os.path.isabs(location) or not any(map(file.is_relative_to, self._folders)):
            raise InputError(
                f"the weights file `{location}` leaves the model's folder; "
                "keep it beside the model, or export everything into one file"
            )
        if not os.path.isfile(file):
            raise InputError(f"the weights file `{location}` is missing; put it beside the model")
        self._bytes[size is None] += file.stat().st_size if size is None else size
        limits.require(max(self._bytes), limits.BYTES, "bytes of weights")
        try:
            with file.open("rb") as stream:
                stream.seek(offset)
                return stream.read(size)
        except OSError as error:
            raise InputError(f"cannot read the weights `{location}`: {error.strerror}") from None


def _entries(tensor: onnx.TensorProto) -> dict[str, str]:
    return {entry.key: entry.value for entry in tensor.external_data}
