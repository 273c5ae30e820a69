"""Records: named arrays and scalars that Python and kernels share, passed as one pointer.

A named tuple of thirty arrays takes microseconds to unbox and is copied into every call, which is
more than a whole filter step may cost. A Record keeps the arrays' addresses and shapes in one
block; a kernel's `record.field` is a load from that block.
"""

import typing
from typing import Any, ClassVar, Self, dataclass_transform

import numpy as np
from llvmlite import ir
from numba import from_dtype, types
from numba.core import cgutils
from numba.core.imputils import lower_getattr_generic, lower_setattr_generic
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import NativeValue, models, register_model, unbox

from hybridest.arrays import Matrix, Vector, address_of, aligned

_WORD = ir.IntType(64)


class RecordType(types.Type):
    def __init__(self, name: str, layout: dict[str, tuple[int, Any]]) -> None:
        self.layout = layout
        super().__init__(name)


class _Scalar:
    """Reads and writes a number where kernels see it."""

    def __init__(self, slot: int, view: str) -> None:
        self._slot, self._view = slot, view

    def __get__(self, record: Any, owner: type | None = None) -> Any:
        return self if record is None else getattr(record, self._view)[self._slot]

    def __set__(self, record: Any, value: Any) -> None:
        getattr(record, self._view)[self._slot] = value


@dataclass_transform(kw_only_default=True)
class Record:
    """Subclass it with fields annotated int, float, another Record, or a hybridest.arrays type."""

    _numba_type_: ClassVar[RecordType]
    _defaults: ClassVar[dict[str, Any]]
    _elements: ClassVar[dict[str, np.dtype]]
    _slots: ClassVar[int]

    def __init_subclass__(cls) -> None:
        layout, slot = {}, 0
        cls._defaults, cls._elements = {}, {}
        for name, annotation in cls.__annotations__.items():
            if name in vars(cls):
                cls._defaults[name] = vars(cls)[name]
            if annotation in (int, float):
                kind = types.int64 if annotation is int else types.float64
                setattr(cls, name, _Scalar(slot, "_words" if annotation is int else "_reals"))
            elif typing.get_origin(annotation) is typing.Annotated:
                element, rank = annotation.__metadata__
                cls._elements[name] = np.dtype(element)
                kind = types.Array(from_dtype(np.dtype(element)), rank, "C")
            else:
                kind = annotation._numba_type_
            layout[name] = slot, kind
            slot += 1 + getattr(kind, "ndim", 0)
        cls._numba_type_, cls._slots = RecordType(f"{cls.__module__}.{cls.__name__}", layout), slot

    def __init__(self, **fields: Any) -> None:
        block = np.zeros(self._slots, np.int64)
        vars(self).update(
            _address=address_of(block), _words=block.data, _reals=block.view(np.float64).data
        )
        values = self._defaults | fields
        for name in self._numba_type_.layout:
            setattr(self, name, values.pop(name))
        if values:
            raise TypeError(f"{type(self).__name__} has no fields {list(values)}")

    @classmethod
    def with_scratch(cls, size: int, **fields: object) -> Self:
        """Each Vector and Matrix that is not given is zeros, `size` long or square."""
        scratch = {
            name: aligned(size) if kind is Vector else aligned(size, size)
            for name, kind in cls.__annotations__.items()
            if name not in fields and (kind is Vector or kind is Matrix)
        }
        return cls(**scratch, **fields)

    def __setattr__(self, name: str, value: Any) -> None:
        slot, kind = self._numba_type_.layout[name]
        words = vars(self)["_words"]
        if isinstance(kind, types.Array):
            element, given = self._elements[name], type(value) is np.ndarray
            if not (given and value.dtype == element and value.flags.carray):
                value = np.require(value, element, ["C", "W", "A"])
            if value.ndim != kind.ndim:
                raise TypeError(f"{name} needs {kind.ndim} dimensions, not {value.ndim}")
            for offset, word in enumerate((address_of(value), *value.shape)):
                words[slot + offset] = word
        elif isinstance(kind, RecordType):
            words[slot] = value._address
        else:
            value = int(value) if kind is types.int64 else float(value)
        super().__setattr__(name, value)

    def fields(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self._numba_type_.layout}


@register_model(RecordType)
class _RecordModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: RecordType) -> None:
        super().__init__(manager, kind, _WORD.as_pointer())


@unbox(RecordType)
def _unbox(kind: RecordType, record: Any, c: Any) -> Any:
    address = c.pyapi.object_getattr(
        record, c.pyapi.unserialize(c.pyapi.serialize_object("_address"))
    )
    pointer = c.builder.bitcast(c.pyapi.long_as_voidptr(address), _WORD.as_pointer())
    c.pyapi.decref(address)
    return NativeValue(pointer)


@infer_getattr
class _Fields(AttributeTemplate):
    key = RecordType

    def generic_resolve(self, kind: RecordType, name: str) -> Any:
        return kind.layout[name][1] if name in kind.layout else None


def _slot(builder: Any, record: Any, slot: int, element: Any) -> Any:
    return builder.bitcast(builder.gep(record, [_WORD(slot)]), element.as_pointer())


def _load_fixed(builder: Any, pointer: Any) -> Any:
    """Addresses and shapes do not change while a kernel runs, so LLVM may hoist their loads."""
    value = builder.load(pointer)
    value.set_metadata("invariant.load", builder.module.add_metadata([]))
    return value


@lower_getattr_generic(RecordType)
def _get(context: Any, builder: Any, owner: RecordType, record: Any, name: str) -> Any:
    slot, kind = owner.layout[name]
    if not isinstance(kind, types.Array):
        pointer = _slot(builder, record, slot, context.get_value_type(kind))
        nested = isinstance(kind, RecordType)
        return _load_fixed(builder, pointer) if nested else builder.load(pointer)
    element = context.get_data_type(kind.dtype)
    shape = [
        _load_fixed(builder, _slot(builder, record, slot + 1 + axis, _WORD))
        for axis in range(kind.ndim)
    ]
    strides = [_WORD(context.get_abi_sizeof(element))]
    for extent in shape[:0:-1]:
        strides.insert(0, builder.mul(strides[0], extent))
    array = context.make_array(kind)(context, builder)
    context.populate_array(
        array,
        data=_load_fixed(builder, _slot(builder, record, slot, element.as_pointer())),
        shape=cgutils.pack_array(builder, shape),
        strides=cgutils.pack_array(builder, strides),
        itemsize=strides[-1],
        meminfo=None,
    )
    return array._getvalue()


@lower_setattr_generic(RecordType)
def _set(context: Any, builder: Any, signature: Any, arguments: Any, name: str) -> None:
    slot, kind = signature.args[0].layout[name]
    if kind not in (types.int64, types.float64):
        raise TypeError(f"a kernel cannot replace {name}")
    value = context.cast(builder, arguments[1], signature.args[1], kind)
    builder.store(value, _slot(builder, arguments[0], slot, value.type))
