"""Compiling a tree of kernels as one program.

numba optimises and emits machine code for every function, each time with a copy of everything it
calls, so the cost grows with the depth of the call tree: minutes, for the smoother. Here inner
kernels stay as LLVM IR, and an entry point links each of them once and optimises once.
"""

from typing import Any

from llvmlite import binding
from numba.core import codegen, compiler, compiler_machinery, ir, typed_passes, types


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


class _Program(codegen.JITCodeLibrary):
    """Optimised without unrolling or vectorising: its loops are short, and hand-tiled if hot."""

    vectorise = False

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        if self.vectorise:
            super()._optimize_final_module()
            return
        tuning = binding.create_pipeline_tuning_options(speed_level=2)
        tuning.loop_unrolling = tuning.loop_vectorization = tuning.loop_interleaving = False
        builder = binding.create_pass_builder(self._codegen._tm, tuning)
        builder.getModulePassManager().run(self._final_module, builder)

    def finalize(self) -> None:
        module = self._final_module
        exported = {function.name for function in module.functions if not function.is_declaration}
        linked: list[Any] = []
        pending = list(self._linking_libraries)
        while pending:
            library = pending.pop(0)
            if library not in linked:
                linked.append(library)
                self._reload_init.update(library._reload_init)
                module.link_in(library._get_module_for_linking(), preserve=True)
                pending += library._linking_libraries if isinstance(library, _Part) else ()
        for function in module.functions:
            # Private functions can lose their unused arguments and their error returns.
            if function.name.startswith("_ZN") and not (
                function.is_declaration or function.name in exported
            ):
                function.linkage = binding.Linkage.internal
        self._optimize_final_module()
        module.verify()
        self._finalize_final_module()


class _VectorisedProgram(_Program):
    vectorise = True


def _unsigned(index: Any) -> Any:
    if isinstance(index, types.BaseTuple) and all(isinstance(one, types.Integer) for one in index):
        return types.UniTuple(types.uintp, len(index))
    return types.uintp if isinstance(index, types.Integer) else index


@compiler_machinery.register_pass(mutates_CFG=False, analysis_only=False)
class _IndexFromTheStart(compiler_machinery.FunctionPass):
    """Drops the test for a negative index from every array access. Kernels never use one."""

    _name = "hybridest_index_from_the_start"

    def __init__(self) -> None:
        super().__init__()

    def run_pass(self, state: Any) -> bool:
        for node, signature in list(state.calltypes.items()):
            indexing = isinstance(node, ir.SetItem) or getattr(node, "op", None) == "getitem"
            if indexing and signature and isinstance(signature.args[0], types.Array):
                array, index, *value = signature.args
                del state.calltypes[node]
                state.calltypes[node] = signature.replace(args=(array, _unsigned(index), *value))
        return True


def _pipeline(library_class: type) -> type:
    class Pipeline(compiler.CompilerBase):
        def define_pipelines(self) -> list[Any]:
            passes = compiler.DefaultPassBuilder.define_nopython_pipeline(self.state)
            passes.add_pass_after(
                _IndexFromTheStart, typed_passes.NoPythonSupportedFeatureValidation
            )
            passes.finalize()
            return [passes]

        def compile_extra(self, function: Any) -> Any:
            library = library_class(self.state.targetctx.codegen(), function.__qualname__)
            library.enable_object_caching()
            self.state.library = library
            return super().compile_extra(function)

    return Pipeline


PART, PROGRAM, VECTORISED_PROGRAM = map(_pipeline, (_Part, _Program, _VectorisedProgram))
