"""Arrays and numbers that kernels get by one address.

For a named tuple, numba works out the type and unpacks each array at every call from Python, and
counts references to all of them at every call between kernels. That costs more than most kernels.
"""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from numba import extending, types

from nnmon_ros.sets.jit import internals

_llvm, _templates = internals("cgutils"), internals("typing.templates")
_WORD = _llvm.ir.IntType(64)
_TYPES: dict[tuple[Any, ...], Any] = {}


class _Type(types.Type):  # type: ignore[misc]
    """Has each field's type, and its first word in the block."""

    def __init__(self, label: str, members: dict[str, tuple[Any, int]]) -> None:
        self.members = members
        listing = ", ".join(f"{name}: {kind}" for name, (kind, _) in members.items())
        super().__init__(f"{label}({listing})")


@dataclass(frozen=True, eq=False)
class Bundle:
    """Base of frozen dataclasses of contiguous arrays, numbers and other bundles.

    A kernel may read the fields and write into the arrays. It only borrows them, so it can neither
    make a bundle, nor return one or a slice of its arrays to Python.
    """

    def __post_init__(self) -> None:
        key: list[Any] = [type(self)]
        words: list[int] = []
        for field in fields(self):
            kind, own = _packed(getattr(self, field.name))
            key.append((field.name, kind, len(words)))
            words += own
        if (found := _TYPES.get(tuple(key))) is None:
            members = {name: (kind, first) for name, kind, first in key[1:]}
            found = _TYPES[tuple(key)] = _Type(type(self).__name__, members)
        block = np.array(words, np.int64)
        vars(self).update(_numba_type_=found, _block=block, _address=block.ctypes.data)

    def __reduce__(self) -> tuple[Any, ...]:  # a copy has other addresses
        return type(self), tuple(getattr(self, field.name) for field in fields(self))


_ARRAYS = {
    (np.dtype(name), dimensions): types.Array(kind, dimensions, "C")
    for name, kind in (
        ("bool", types.boolean),
        ("int64", types.int64),
        ("float32", types.float32),
        ("float64", types.float64),
    )
    for dimensions in (1, 2, 3)
}


def _packed(value: Any) -> tuple[Any, list[int]]:
    """Return a field's type and its words."""
    if isinstance(value, Bundle):
        return vars(value)["_numba_type_"], [vars(value)["_address"]]
    if isinstance(value, np.ndarray):
        if not (value.flags.c_contiguous and value.flags.aligned):
            raise TypeError("a bundle's arrays must be contiguous")
        return _ARRAYS[value.dtype, value.ndim], [id(value), value.ctypes.data, *value.shape]
    if isinstance(value, float):
        return types.float64, [int(np.float64(value).view(np.int64))]
    return types.boolean if isinstance(value, bool | np.bool_) else types.int64, [int(value)]


class _Model(extending.models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: _Type) -> None:
        super().__init__(manager, kind, _WORD)


class _Fields(_templates.AttributeTemplate):  # type: ignore[misc, name-defined]
    key = _Type

    def generic_resolve(self, kind: _Type, name: str) -> Any:
        return kind.members[name][0] if name in kind.members else None


def _unbox(_: _Type, bundle: Any, call: Any) -> Any:
    number = call.pyapi.object_getattr_string(bundle, "_address")
    address = call.pyapi.long_as_longlong(number)
    call.pyapi.decref(number)
    return extending.NativeValue(address)


def _read(context: Any, builder: Any, bundle: _Type, address: Any, name: str) -> Any:
    kind, first = bundle.members[name]

    def word(index: int) -> Any:
        block = builder.inttoptr(address, _WORD.as_pointer())
        value = builder.load(builder.gep(block, [_WORD(first + index)]))
        value.set_metadata("invariant.load", builder.module.add_metadata([]))  # so it leaves loops
        return value

    if kind == types.float64:
        return builder.bitcast(word(0), context.get_value_type(kind))
    if kind == types.boolean:
        return builder.icmp_signed("!=", word(0), _WORD(0))
    if not isinstance(kind, types.Array):
        return word(0)
    array = context.make_array(kind)(context, builder)  # with no owner, so nothing is counted
    shape = [word(2 + axis) for axis in range(kind.ndim)]
    size, strides, count = _WORD(np.dtype(str(kind.dtype)).itemsize), list[Any](), _WORD(1)
    for length in reversed(shape):
        strides.insert(0, builder.mul(count, size))
        count = builder.mul(count, length)
    array.parent = builder.inttoptr(word(0), array.parent.type)
    array.data = builder.inttoptr(word(1), array.data.type)
    array.nitems, array.itemsize = count, size
    array.shape, array.strides = (_llvm.pack_array(builder, part) for part in (shape, strides))
    return array._getvalue()


extending.register_model(_Type)(_Model)
extending.infer_getattr(_Fields)
extending.unbox(_Type)(_unbox)
extending.lower_getattr_generic(_Type)(_read)
