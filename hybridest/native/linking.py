"""Compiling a tree of kernels as one program.

numba optimises and emits machine code for every function, each time with a copy of everything it
calls, so the cost grows with the depth of the call tree: minutes, for the smoother. Here inner
kernels stay as LLVM IR, and an entry point links each of them once and optimises once. Its pieces
are optimised apart, on whatever cores there are, and join it as bitcode.
"""

import gc
import importlib
from collections.abc import Hashable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, ClassVar

from llvmlite import binding
from numba.core import codegen, compiler, compiler_machinery, typed_passes, untyped_passes
from numba.core.compiler_lock import global_compiler_lock

from hybridest.native.crew import Crew
from hybridest.native.lowering import LeanLowering
from hybridest.native.pieces import PIECES, pieces_of
from hybridest.native.record import IS_SMALL
from hybridest.native.stamps import source_stamp


class _NoMachineCode:
    def set_env(self, name: str, environment: Any) -> None:
        """Environments serve Python objects, which inner kernels do not use."""


class _Part(codegen.JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def finalize(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0

    @property
    def codegen(self) -> Any:
        return _NoMachineCode() if self._finalized else self._codegen


def _link(module: Any, libraries: Iterable[Any], small: bool) -> None:
    """What the module itself defines stays public."""
    exported = {function.name for function in module.functions if not function.is_declaration}
    linked: list[Any] = []
    pending = list(libraries)
    while pending:
        library = pending.pop(0)
        if library not in linked:
            linked.append(library)
            module.link_in(library._get_module_for_linking(), preserve=True)
            pending += library._linking_libraries if isinstance(library, _Part) else ()
    module.link_in(binding.parse_assembly(f"@{IS_SMALL} = constant i1 {small:d}"))
    module.get_global_variable(IS_SMALL).linkage = binding.Linkage.internal
    for function in module.functions:
        # Private functions can lose their unused arguments and their error returns.
        if function.name.startswith("_ZN") and not (
            function.is_declaration or function.name in exported
        ):
            function.linkage = binding.Linkage.internal


def _optimise(module: Any, machine: Any) -> None:
    """Without unrolling or vectorising: the loops are short, and hand-tiled if hot."""
    tuning = binding.create_pipeline_tuning_options(speed_level=2)
    tuning.loop_unrolling = tuning.loop_vectorization = tuning.loop_interleaving = False
    builder = binding.create_pass_builder(machine, tuning)
    builder.getModulePassManager().run(module, builder)


def _compile_piece(home: str, stamp: str, symbol: str, small: bool) -> bytes:
    """Its optimised bitcode. `home` is the module of the entry point that it is for."""
    importlib.import_module(home)
    if source_stamp(home) != stamp:
        raise RuntimeError(f"the source of {home} has changed")
    kernel, signature = PIECES[symbol]
    with global_compiler_lock, _without_collection():
        kernel.compile(signature)
        compiled = kernel.overloads[signature.args]
        module = compiled.library._get_module_for_linking().clone()
        function = module.get_function(compiled.fndesc.llvm_func_name)
        function.name, function.linkage = symbol, binding.Linkage.external
        _link(module, compiled.library._linking_libraries, small)
        for value in (*module.functions, *module.global_variables):
            if not (value.is_declaration or value.name == symbol):
                value.linkage = binding.Linkage.internal
        _optimise(module, compiled.library._codegen._tm)
        return bytes(module.as_bitcode())


class _Program(codegen.JITCodeLibrary):
    vectorise = small = False
    pieces: Iterable[bytes] = ()

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        if self.vectorise:
            super()._optimize_final_module()
        else:
            _optimise(self._final_module, self._codegen._tm)

    def finalize(self) -> None:
        module = self._final_module
        _link(module, self._linking_libraries, self.small)
        self._optimize_final_module()
        for bitcode in self.pieces:
            module.link_in(binding.parse_bitcode(bitcode))
        for function in module.functions:
            if function.name in PIECES:  # each program has its own form of them
                function.linkage = binding.Linkage.internal
        module.verify()
        self._finalize_final_module()


class _SmallProgram(_Program):
    small = True


class _VectorisedProgram(_Program):
    vectorise = True


@compiler_machinery.register_pass(mutates_CFG=True, analysis_only=False)
class _Lowering(typed_passes.BaseNativeLowering):
    _name, lowering_class = "hybridest_lowering", LeanLowering


# Kernels have no closures, no `with` and no arithmetic on whole arrays.
_NEEDLESS = {
    untyped_passes.WithLifting,
    untyped_passes.InlineClosureLikes,
    untyped_passes.RewriteDynamicRaises,
    untyped_passes.MakeFunctionToJitFunction,
    untyped_passes.InlineInlinables,
    untyped_passes.LiteralUnroll,
    typed_passes.InlineOverloads,
    typed_passes.NopythonRewrites,
}


class _RememberedTyping:
    """numba tries all of an operator's overloads anew wherever it is used."""

    _found: ClassVar[dict[Hashable, Any]] = {}

    def __init__(self, context: Any) -> None:
        self._context = context

    def __getattr__(self, name: str) -> Any:
        return getattr(self._context, name)

    def resolve_function_type(self, function: Any, arguments: Any, keywords: Any) -> Any:
        key = function, tuple(arguments), tuple(dict(keywords).items())
        if self._found.get(key) is None:
            self._found[key] = self._context.resolve_function_type(function, arguments, keywords)
        return self._found[key]


@contextmanager
def _without_collection() -> Iterator[None]:
    """Compiling makes millions of objects that stay alive, and the collector keeps rereading."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@contextmanager
def _working_on_pieces(library: Any, function: Any) -> Iterator[None]:
    home = function.__module__
    jobs = [
        partial(_compile_piece, home, source_stamp(home), symbol, library.small)
        for symbol in (pieces_of(function) if isinstance(library, _Program) else ())
    ]
    with Crew(jobs) as crew:
        library.pieces = crew.results()
        yield


def _pipeline(library_class: type) -> type:
    class Pipeline(compiler.CompilerBase):
        def define_pipelines(self) -> list[Any]:
            passes = compiler.DefaultPassBuilder.define_nopython_pipeline(self.state)
            passes.passes = [
                (_Lowering if one is typed_passes.NativeLowering else one, purpose)
                for one, purpose in passes.passes
                if one not in _NEEDLESS
            ]
            passes.finalize()
            return [passes]

        def compile_extra(self, function: Any) -> Any:
            library = library_class(self.state.targetctx.codegen(), function.__qualname__)
            library.enable_object_caching()
            self.state.library = library
            self.state.typingctx = _RememberedTyping(self.state.typingctx)
            with _without_collection(), _working_on_pieces(library, function):
                return super().compile_extra(function)

    return Pipeline


PART, PROGRAM, SMALL_PROGRAM, VECTORISED_PROGRAM = map(
    _pipeline, (_Part, _Program, _SmallProgram, _VectorisedProgram)
)
