"""Records: named arrays and scalars that Python and kernels share, passed as one pointer.

A named tuple of thirty arrays takes microseconds to unbox and is copied into every call, which is
more than a whole filter step may cost. A Record keeps the arrays' addresses and shapes in one
block; a kernel's `record.field` is a load from that block.
"""

import typing
from collections.abc import Sequence
from typing import Any, ClassVar, Self, dataclass_transform

import numpy as np
from llvmlite import ir
from numba import from_dtype, types
from numba.core import cgutils
from numba.core.imputils import lower_getattr_generic, lower_setattr_generic
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import NativeValue, models, register_model, unbox

from hybridest.arrays import Matrix, StateMatrix, StateVector, Vector, address_of, aligned

_WORD = ir.IntType(64)
# A small model has so many states once they are padded. Each program says if it is for those only.
SMALL_SIZE, IS_SMALL = 4, "hybridest_is_small"


class RecordType(types.Type):
    def __init__(
        self,
        name: str,
        layout: dict[str, tuple[int, Any]],
        small: dict[int, int],
        equal: dict[int, int],
    ) -> None:
        self.layout = layout
        self.small = small
        """By slot: what it holds in a small model, where that is known."""
        self.equal = equal
        """By slot: another that always holds the same."""
        super().__init__(name)


def numba_type(annotation: Any) -> Any:
    if typing.get_origin(annotation) is typing.Annotated:
        element, rank, *_ = annotation.__metadata__
        return types.Array(from_dtype(np.dtype(element)), rank, "C")
    plain = {int: types.int64, float: types.float64, bool: types.boolean, None: types.none}
    return plain.get(annotation) or annotation._numba_type_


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
    """Subclass it with fields annotated int, float, another Record, or a hybridest.arrays type.

    The class's keywords give whole numbers, and lengths of arrays, that every small model has.
    `equal_axes` has an axis and the arrays that are equally long in it, so that kernels work out
    one place for them all.
    """

    _numba_type_: ClassVar[RecordType]
    _defaults: ClassVar[dict[str, Any]]
    _elements: ClassVar[dict[str, np.dtype]]
    _slots: ClassVar[int]

    def __init_subclass__(cls, equal_axes: Sequence[tuple[int, str]] = (), **if_small: int) -> None:
        layout, small, slot = {}, dict[int, int](), 0
        cls._defaults, cls._elements = {}, {}
        for name, annotation in cls.__annotations__.items():
            if name in vars(cls):
                cls._defaults[name] = vars(cls)[name]
            kind = numba_type(annotation)
            if annotation in (int, float):
                setattr(cls, name, _Scalar(slot, "_words" if annotation is int else "_reals"))
            elif typing.get_origin(annotation) is typing.Annotated:
                element, rank, *by_state = annotation.__metadata__
                small |= {slot + rank - k: SMALL_SIZE for k in range(len(by_state))}
                cls._elements[name] = np.dtype(element)
            layout[name] = slot, kind
            if name in if_small:
                small[slot + isinstance(kind, types.Array)] = if_small.pop(name)
            slot += 1 + getattr(kind, "ndim", 0)
        if if_small:
            raise TypeError(f"{cls.__name__} has no fields {list(if_small)}")
        equal = {
            layout[name][0] + 1 + axis: layout[names.split()[0]][0] + 1 + axis
            for axis, names in equal_axes
            for name in names.split()
        }
        cls._numba_type_ = RecordType(f"{cls.__module__}.{cls.__name__}", layout, small, equal)
        cls._slots = slot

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
        vars(self)["_whole"] = True
        _check_equal_axes(self)

    @classmethod
    def with_scratch(cls, size: int, **fields: object) -> Self:
        """Each vector and matrix that is not given is zeros, `size` long or square."""
        scratch = {
            name: aligned(*[size] * kind.__metadata__[1])
            for name, kind in cls.__annotations__.items()
            if name not in fields and kind in (Vector, Matrix, StateVector, StateMatrix)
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
            if "_whole" in vars(self):
                _check_equal_axes(self)
        elif isinstance(kind, RecordType):
            words[slot] = value._address
        else:
            value = int(value) if kind is types.int64 else float(value)
        super().__setattr__(name, value)
        if "_promised" in vars(self) and not _is_small(self):
            raise TypeError(f"{name} cannot change: kernels take it for a constant")

    def fields(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self._numba_type_.layout}


def _check_equal_axes(record: Record) -> None:
    words = vars(record)["_words"]
    if any(words[slot] != words[other] for slot, other in record._numba_type_.equal.items()):
        raise TypeError(f"{type(record).__name__} has arrays that should be equally long")


def _is_small(record: Record) -> bool:
    words = vars(record)["_words"]
    return all(words[slot] == value for slot, value in record._numba_type_.small.items())


def promise_small(root: Record) -> bool:
    """Whether it, and all the records that it reaches, are a small model's. If so they stay so."""
    records, pending = dict[int, Record](), [root]
    while pending:
        if id(record := pending.pop()) not in records:
            records[id(record)] = record
            pending += [value for value in vars(record).values() if isinstance(value, Record)]
    if not all(map(_is_small, records.values())):
        return False
    for record in records.values():
        vars(record)["_promised"] = True
    return True


@register_model(RecordType)
class _RecordModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: RecordType) -> None:
        super().__init__(manager, kind, _WORD.as_pointer())


@unbox(RecordType)
def _unbox(kind: RecordType, record: Any, c: Any) -> Any:
    # The name is made once: that took a third of a call from Python.
    name = ir.GlobalVariable(
        c.builder.module, c.pyapi.pyobj, c.builder.module.get_unique_name("key")
    )
    name.linkage, name.initializer = "internal", c.pyapi.pyobj(None)
    with c.builder.if_then(cgutils.is_null(c.builder, c.builder.load(name)), likely=False):
        text = c.context.insert_const_string(c.builder.module, "_address")
        shape = ir.FunctionType(c.pyapi.pyobj, [text.type])
        intern = cgutils.get_or_insert_function(
            c.builder.module, shape, "PyUnicode_InternFromString"
        )
        c.builder.store(c.builder.call(intern, [text]), name)
    address = c.pyapi.object_getattr(record, c.builder.load(name))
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


def load_fixed(builder: Any, record: Any, slot: int, element: Any) -> Any:
    """Addresses and shapes do not change while a kernel runs, so LLVM may hoist their loads."""
    value = builder.load(_slot(builder, record, slot, element))
    value.set_metadata("invariant.load", builder.module.add_metadata([]))
    return value


def _load_whole_number(builder: Any, owner: RecordType, record: Any, slot: int) -> Any:
    value, module = load_fixed(builder, record, owner.equal.get(slot, slot), _WORD), builder.module
    if slot not in owner.small:
        return value
    is_small = module.globals.get(IS_SMALL) or ir.GlobalVariable(module, ir.IntType(1), IS_SMALL)
    return builder.select(builder.load(is_small), _WORD(owner.small[slot]), value)


def load_extent(builder: Any, owner: RecordType, record: Any, name: str, axis: int) -> Any:
    return _load_whole_number(builder, owner, record, owner.layout[name][0] + 1 + axis)


@lower_getattr_generic(RecordType)
def _get(context: Any, builder: Any, owner: RecordType, record: Any, name: str) -> Any:
    """Arrays are fetched in lowering.py."""
    slot, kind = owner.layout[name]
    if isinstance(kind, RecordType):
        return load_fixed(builder, record, slot, context.get_value_type(kind))
    if slot in owner.small:
        return _load_whole_number(builder, owner, record, slot)
    return builder.load(_slot(builder, record, slot, context.get_value_type(kind)))


@lower_setattr_generic(RecordType)
def _set(context: Any, builder: Any, signature: Any, arguments: Any, name: str) -> None:
    slot, kind = signature.args[0].layout[name]
    if kind not in (types.int64, types.float64) or slot in signature.args[0].small:
        raise TypeError(f"a kernel cannot replace {name}")
    value = context.cast(builder, arguments[1], signature.args[1], kind)
    builder.store(value, _slot(builder, arguments[0], slot, value.type))
