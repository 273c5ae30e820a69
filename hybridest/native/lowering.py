"""From numba's typed statements to LLVM IR, in a quarter of the instructions.

numba spends dozens on each array access, loop and call, which LLVM then takes out again. That was
most of the time to compile. These are the short forms; all else is left to numba.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

from llvmlite import ir as llvm
from numba.core import analysis, cgutils, config, ir, lowering, types

from hybridest.native.record import RecordType, load_extent, load_fixed

_WORD = llvm.IntType(64)
_RANGES = (types.range_state64_type, types.range_iter64_type)


class _View(NamedTuple):
    """A contiguous array. Each of its numbers is fetched where it is used."""

    data: Callable[[], Any]
    shape: Sequence[Callable[[], Any]]


def _is_contiguous(kind: Any) -> bool:
    return isinstance(kind, types.Array) and kind.layout == "C" and kind.ndim > 0


class LeanLowering(lowering.Lower):
    def _find_singly_assigned_variable(self) -> None:
        """Those need no memory, if every way to each use leads past the assignment."""
        found = analysis.compute_use_defs(self.blocks)
        dominators = analysis.compute_cfg_from_blocks(self.blocks).dominators()
        assigned = [
            (one.target.name, label)
            for label, block in self.blocks.items()
            for one in block.find_insts(ir.Assign)
        ]
        times, home = Counter(name for name, _ in assigned), dict(assigned)
        once = {name for name, count in times.items() if count == 1}
        for label, used in found.usemap.items():
            before = dominators.get(label, ())
            once -= {one for one in used & once if home[one] >= label or home[one] not in before}
        self._singly_assigned_vars, self._blk_local_varmap = once, dict[str, Any]()

    def pre_block(self, block: Any) -> None:
        self._cur_ir_block = block

    def lower_inst(self, inst: Any) -> None:
        if isinstance(inst, ir.Del):  # there are no references to release
            return
        if isinstance(inst, ir.StaticRaise | ir.DynamicRaise):
            raise TypeError("a kernel cannot raise: its callers would not notice")
        if isinstance(inst, ir.SetItem | ir.StaticSetItem):
            index = inst.index if isinstance(inst, ir.SetItem) else inst.index_var
            found, kind = self._index(inst.target, index), self.typeof(inst.target.name)
            if found and not found.shape:
                model = self.context.data_model_manager[kind.dtype]
                value = model.as_data(self.builder, self._cast_var(inst.value, kind.dtype))
                self.builder.store(value, found.data())
                return
        super().lower_inst(inst)

    def loadvar(self, name: str) -> Any:
        value = super().loadvar(name)
        return self._whole(value, self.typeof(name)) if isinstance(value, _View) else value

    def storevar(self, value: Any, name: str, argidx: int | None = None) -> None:
        if name in self._singly_assigned_vars:
            self._blk_local_varmap[name] = value
            return
        if isinstance(value, _View):
            value = self._whole(value, self.typeof(name))
        self.builder.store(value, self.getvar(name))

    def lower_assign(self, kind: Any, inst: Any) -> Any:
        value = inst.value
        if _is_contiguous(kind):
            if isinstance(value, ir.Var) and self.typeof(value.name) == kind:
                return self._view(value)
            if isinstance(value, ir.Arg) and self.fndesc.argtypes[value.index] == kind:
                return self._view_of(self.fnargs[value.index], kind)
        return super().lower_assign(kind, inst)

    def lower_expr(self, result: Any, expr: Any) -> Any:
        short = getattr(self, f"_short_{expr.op}", None)
        value = short(result, expr) if short else None
        return super().lower_expr(result, expr) if value is None else value

    def _member(self, kind: Any, name: str) -> int:
        return int(self.context.data_model_manager[kind].get_field_position(name))

    def _struct(self, kind: Any, **members: Any) -> Any:
        value = self.context.get_value_type(kind)(None)
        for name, member in members.items():
            value = self.builder.insert_value(value, member, self._member(kind, name))
        return value

    def _view(self, variable: Any) -> _View:
        value = super().loadvar(variable.name)
        kind = self.typeof(variable.name)
        return value if isinstance(value, _View) else self._view_of(value, kind)

    def _view_of(self, array: Any, kind: Any) -> _View:
        fetch, shape = partial(self.builder.extract_value, array), self._member(kind, "shape")
        return _View(
            partial(fetch, self._member(kind, "data")),
            [partial(fetch, [shape, axis]) for axis in range(kind.ndim)],
        )

    def _whole(self, view: _View, kind: Any) -> Any:
        builder, shape = self.builder, [extent() for extent in view.shape]
        strides = [_WORD(self.context.get_abi_sizeof(self.context.get_data_type(kind.dtype)))]
        for extent in shape[:0:-1]:
            strides.insert(0, builder.mul(strides[0], extent))
        return self._struct(
            kind,
            nitems=reduce(builder.mul, shape),
            itemsize=strides[-1],
            data=view.data(),
            shape=cgutils.pack_array(builder, shape),
            strides=cgutils.pack_array(builder, strides),
        )

    def _index(self, array: Any, index: Any) -> _View | None:
        """None unless the index is of whole numbers. They count from the start, always."""
        if index is None or config.BOUNDSCHECK or not _is_contiguous(self.typeof(array.name)):
            return None
        kind, builder = self.typeof(index.name), self.builder
        kinds = list(kind) if isinstance(kind, types.BaseTuple) else [kind]
        if not (kinds and all(isinstance(one, types.Integer) for one in kinds)):
            return None
        view, given, offset = self._view(array), self.loadvar(index.name), None
        for axis, extent in enumerate(view.shape):
            offset = offset and builder.mul(offset, extent())
            if axis < len(kinds):
                at = given if kinds[axis] is kind else builder.extract_value(given, axis)
                at = self.context.cast(builder, at, kinds[axis], types.intp)
                offset = builder.add(offset, at) if offset else at
        start = builder.gep(view.data(), [offset])
        return _View(lambda: start, view.shape[len(kinds) :])

    def _short_getitem(self, result: Any, expr: Any) -> Any:
        found = self._index(expr.value, expr.index if expr.op == "getitem" else expr.index_var)
        if found is None or found.shape:
            return found if _is_contiguous(result) else None
        element = self.typeof(expr.value.name).dtype
        value = self.context.unpack_value(self.builder, element, found.data())
        return self.context.cast(self.builder, value, element, result)

    _short_static_getitem = _short_getitem

    def _short_getattr(self, result: Any, expr: Any) -> Any:
        owner, builder = self.typeof(expr.value.name), self.builder
        if isinstance(owner, RecordType) and isinstance(result, types.Array):
            record, (slot, kind) = self.loadvar(expr.value.name), owner.layout[expr.attr]
            start = self.context.get_data_type(kind.dtype).as_pointer()
            extent = partial(load_extent, builder, owner, record, expr.attr)
            view = _View(
                partial(load_fixed, builder, record, slot, start),
                [partial(extent, axis) for axis in range(kind.ndim)],
            )
            if result == kind:
                return view
            return self.context.cast(builder, self._whole(view, kind), kind, result)
        if _is_contiguous(owner) and expr.attr == "shape":
            return cgutils.pack_array(builder, [one() for one in self._view(expr.value).shape])
        if _is_contiguous(owner) and expr.attr == "size" and result == types.intp:
            return reduce(builder.mul, [one() for one in self._view(expr.value).shape])
        return None

    def _short_call(self, result: Any, expr: Any) -> Any:
        function = self.typeof(expr.func.name)
        if expr.kws or expr.vararg:
            return None
        if getattr(function, "typing_key", None) is len and result == types.intp:
            (array,) = expr.args
            return self._view(array).shape[0]() if _is_contiguous(self.typeof(array.name)) else None
        if isinstance(function, types.Dispatcher) and hasattr(function.dispatcher, "is_inner"):
            callee = function.dispatcher.overloads[self.fndesc.calltypes[expr].args]
            if len(callee.fndesc.argtypes) == len(expr.args) and not config.BOUNDSCHECK:
                return self._call_kernel(callee, expr.args, result)
        return None

    def _call_kernel(self, callee: Any, variables: Sequence[Any], result: Any) -> Any:
        """It was lowered here too, so it reads only an array's start and shape, and cannot fail."""
        context, builder, described = self.context, self.builder, callee.fndesc
        function = context.declare_function(builder.module, described)
        context.add_linking_libs([callee.library])
        returned, failure, *shapes = function.function_type.args
        arguments = [cgutils.alloca_once(builder, returned.pointee), failure(None)]
        for variable, kind in zip(variables, described.argtypes, strict=True):
            if _is_contiguous(kind) and _is_contiguous(self.typeof(variable.name)):
                view, unread = self._view(variable), shapes[len(arguments) - 2 :]
                arguments += [one(None) for one in unread[: self._member(kind, "data")]]
                arguments += [view.data(), *(extent() for extent in view.shape)]
                arguments += [_WORD(0)] * kind.ndim
            else:
                packer = context.get_arg_packer([kind])
                arguments += packer.as_arguments(builder, [self._cast_var(variable, kind)])
        builder.call(function, arguments)
        if described.restype == types.none == result:
            return context.get_dummy_value()
        value = context.get_returned_value(builder, described.restype, builder.load(arguments[0]))
        return context.cast(builder, value, described.restype, result)

    def _short_getiter(self, result: Any, expr: Any) -> Any:
        if (kind := self.typeof(expr.value.name)) not in _RANGES[:1] or result not in _RANGES:
            return None
        start, stop, step = (
            self.builder.extract_value(self.loadvar(expr.value.name), self._member(kind, name))
            for name in ("start", "stop", "step")
        )
        counter = cgutils.alloca_once_value(self.builder, start)
        return self._struct(result, iter=counter, stop=stop, step=step)

    def _short_iternext(self, result: Any, expr: Any) -> Any:
        if (kind := self.typeof(expr.value.name)) not in _RANGES:
            return None
        builder = self.builder
        counter, stop, step = (
            builder.extract_value(self.loadvar(expr.value.name), self._member(kind, name))
            for name in ("iter", "stop", "step")
        )
        at = builder.load(counter)
        builder.store(builder.add(at, step, flags=["nsw"]), counter)
        rising, below, above = (
            builder.icmp_signed(*test)
            for test in ((">", step, _WORD(0)), ("<", at, stop), (">", at, stop))
        )
        return self._struct(result, first=at, second=builder.select(rising, below, above))

    def _short_pair_first(self, result: Any, expr: Any) -> Any:
        return self.builder.extract_value(self.loadvar(expr.value.name), 0)

    def _short_pair_second(self, result: Any, expr: Any) -> Any:
        return self.builder.extract_value(self.loadvar(expr.value.name), 1)
