"""Graph to machine code, through LLVM. No text of the user's reaches the compiler.

Every routine is `void(t, state*, input*, parameter*, values*, slopes*)`. Kernels call it by its
address, so a new model never recompiles the solver.
"""

import hashlib
from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple

import llvmlite
from llvmlite import binding, ir
from numba import types
from numba.core.base import BaseContext
from numba.core.compiler_lock import global_compiler_lock
from numba.core.types import Type
from numba.core.typing import Signature
from numba.extending import intrinsic

from hybridest.formula.graph import Graph, Operation, Symbol
from hybridest.native.cache import read_entry, write_entry

TIME = Symbol("time")
_REAL, _WORD = ir.DoubleType(), ir.IntType(64)
_SHAPE = ir.FunctionType(ir.VoidType(), [_REAL] + [_REAL.as_pointer()] * 5)
# A setting is a number that the solver sets as it goes. Those follow the parameters.
_ARRAYS = {"state": 0, "input": 1, "parameter": 2, "setting": 2}
_ARITHMETIC = {"add": "fadd", "sub": "fsub", "mul": "fmul", "div": "fdiv", "neg": "fneg"}
_LIBRARY = {"abs": "llvm.fabs.f64", "sqrt": "llvm.sqrt.f64", "floor": "llvm.floor.f64"}
_LIBRARY |= {"min": "llvm.minimum.f64", "max": "llvm.maximum.f64"}

# Kernels hold bare addresses into these, so they live as long as the process.
_engines: dict[str, binding.ExecutionEngine] = {}
# By address: a routine's module as IR, and its name there.
routine_sources: dict[int, tuple[str, str]] = {}


class Routine(NamedTuple):
    values: Sequence[int]
    slopes: Sequence[int] = ()


@intrinsic
def call(
    typer: object, address: Type, t: Type, x: Type, u: Type, p: Type, values: Type, slopes: Type
) -> tuple[Signature, Callable[..., None]]:
    """Runs a compiled routine from a kernel."""
    arrays = x, u, p, values, slopes

    def emit(
        context: BaseContext,
        builder: ir.IRBuilder,
        signature: Signature,
        arguments: Sequence[ir.Value],
    ) -> None:
        data = [
            context.make_array(kind)(context, builder, array).data
            for kind, array in zip(arrays, arguments[2:], strict=True)
        ]
        builder.call(builder.inttoptr(arguments[0], _SHAPE.as_pointer()), [arguments[1], *data])

    return types.void(types.int64, types.float64, *arrays), emit


def compile_routines(graph: Graph, routines: Sequence[Routine]) -> list[int]:
    """The address of each routine. The code is cached on disk under a hash of its content."""
    module = ir.Module()
    keys = [(tuple(routine.values), tuple(routine.slopes)) for routine in routines]
    names = {key: f"routine{number}" for number, key in enumerate(dict.fromkeys(keys))}
    for key, name in names.items():
        _emit(ir.Function(module, _SHAPE, name), graph, Routine(*key))
    source = str(module)
    with global_compiler_lock:  # LLVM is not thread-safe
        identity = repr((source, _host(), llvmlite.__version__))
        digest = hashlib.sha256(identity.encode()).hexdigest()[:32]
        if digest not in _engines:
            _engines[digest] = _link(_object_code(source, digest))
            for name in names.values():
                routine_sources[_engines[digest].get_function_address(name)] = source, name
        return [_engines[digest].get_function_address(names[key]) for key in keys]


@cache
def _host() -> tuple[str, str]:
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    return binding.get_host_cpu_name(), binding.get_host_cpu_features().flatten()


def _machine() -> binding.TargetMachine:
    cpu, features = _host()
    return binding.Target.from_default_triple().create_target_machine(cpu, features, jit=True)


def _object_code(source: str, digest: str) -> bytes:
    name = f"models/{digest}.bin"
    if (code := read_entry(name)) is None:
        code = _machine().emit_object(binding.parse_assembly(source))
        write_entry(name, code)
    return code


def _link(code: bytes) -> binding.ExecutionEngine:
    engine = binding.create_mcjit_compiler(binding.parse_assembly(""), _machine())
    engine.add_object_file(binding.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return engine


def _emit(function: ir.Function, graph: Graph, routine: Routine) -> None:
    builder = ir.IRBuilder(function.append_basic_block())
    t, *arrays, values, slopes = function.args
    results: dict[int, ir.Value] = {}
    for index in graph.reachable([*routine.values, *routine.slopes]):
        node = graph.nodes[index]
        if isinstance(node, float):
            results[index] = _REAL(node)
        elif isinstance(node, Operation):
            operands = [results[operand] for operand in node.operands]
            results[index] = _operate(builder, node.name, operands)
        elif node == TIME:
            results[index] = t
        else:
            array = arrays[_ARRAYS[node.array]]
            results[index] = builder.load(builder.gep(array, [_WORD(node.position)]))
    for position, index in enumerate(routine.values):
        builder.store(results[index], builder.gep(values, [_WORD(position)]))
    if routine.slopes:
        zeros = ir.VectorType(_REAL, 4)
        for position in range(0, len(routine.slopes), 4):
            quad = zeros(None)
            for lane, index in enumerate(routine.slopes[position : position + 4]):
                if index != graph.zero:
                    value = _finite_or_zero(builder, results[index])
                    quad = builder.insert_element(quad, value, ir.IntType(32)(lane))
            target = builder.bitcast(builder.gep(slopes, [_WORD(position)]), zeros.as_pointer())
            builder.store(quad, target, align=8)
    builder.ret_void()


def _finite_or_zero(builder: ir.IRBuilder, slope: ir.Value) -> ir.Value:
    """A slope that does not exist, as that of sqrt(x² + y²) at the origin, counts as zero."""
    if isinstance(slope, ir.Constant):
        return slope
    finite = builder.fcmp_ordered("<", _operate(builder, "abs", [slope]), _REAL(float("inf")))
    return builder.select(finite, slope, _REAL(0.0))


def _operate(builder: ir.IRBuilder, name: str, operands: list[ir.Value]) -> ir.Value:
    first, last = operands[0], operands[-1]
    if name in _ARITHMETIC:
        return getattr(builder, _ARITHMETIC[name])(*operands)
    if name == "linked":
        return first
    if name == "select":
        return builder.select(builder.fcmp_ordered(">", first, _REAL(0.0)), *operands[1:])
    if name == "sign":
        above, below = (builder.fcmp_ordered(side, first, _REAL(0.0)) for side in "><")
        return builder.fsub(builder.uitofp(above, _REAL), builder.uitofp(below, _REAL))
    if name == "pow" and isinstance(last, ir.Constant) and last.constant in range(-4, 5):
        result = _REAL(1.0)
        for _ in range(abs(int(last.constant))):
            result = builder.fmul(result, first)
        return result if last.constant >= 0 else builder.fdiv(_REAL(1.0), result)
    symbol = _LIBRARY.get(name, name)
    shape = ir.FunctionType(_REAL, [_REAL] * len(operands))
    function = builder.module.globals.get(symbol) or ir.Function(builder.module, shape, symbol)
    return builder.call(function, operands)
