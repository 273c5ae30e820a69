"""LLVM IR to object files for another program to link, and those to a static library."""

import hashlib
import re
import struct
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import llvmlite
from llvmlite import binding

from hybridest.errors import InputError, quote, require
from hybridest.native.cache import read_entry, write_entry

# Records keep their addresses in little-endian words of 64 bits.
_TRIPLE = re.compile(r"(x86_64|aarch64)(-[a-z0-9_]+)?-(linux|none|elf|freebsd)[a-z0-9_.-]*")
# LLVM ends the process on a name that it does not know. Each family's first is its baseline.
_CPUS = {
    "x86_64": ["x86-64", "x86-64-v2", "x86-64-v3", "x86-64-v4"],
    "aarch64": ["generic", *(f"cortex-a{k}" for k in (53, 55, 57, 72, 76, 78)), "neoverse-n1"],
}


class Member(NamedTuple):
    symbols: list[str]
    code: bytes


class Target:
    """With no triple it is this machine, and with no `cpu` either, all of its instructions."""

    def __init__(self, triple: str | None, cpu: str | None) -> None:
        binding.initialize_all_targets()
        binding.initialize_all_asmprinters()
        self.triple = triple or binding.get_process_triple()
        require(
            _TRIPLE.fullmatch(self.triple),
            f"cannot export for {quote(self.triple)}: the target must be x86_64 or aarch64 with "
            "ELF files, such as aarch64-linux-gnu",
        )
        known, is_host = _CPUS[self.triple.split("-")[0]], triple is None and cpu is None
        require(cpu in (None, *known), f"the processor must be one of {', '.join(known)}")
        self.cpu = binding.get_host_cpu_name() if is_host else cpu or known[0]
        self._features = binding.get_host_cpu_features().flatten() if is_host else ""
        # A vendor is needed for the system to be read as one.
        full = re.sub(r"^(\w+)-(linux|freebsd)", r"\1-unknown-\2", self.triple)
        try:
            self._machine = binding.Target.from_triple(full).create_target_machine(
                self.cpu, self._features, reloc="pic", codemodel="small"
            )
        except RuntimeError as error:
            raise InputError(f"cannot export for {quote(self.triple)}: {error}") from None

    def emit(self, module: Any, exported: Collection[str]) -> Member:
        """Everything else becomes private, and is dropped unless it is used."""
        module.triple, module.data_layout = self._machine.triple, str(self._machine.target_data)
        for value in (*module.functions, *module.global_variables):
            if not (value.is_declaration or value.name in exported):
                value.linkage = binding.Linkage.internal
        builder = binding.create_pass_builder(self._machine, binding.PipelineTuningOptions())
        passes = binding.create_new_module_pass_manager()
        passes.add_global_dead_code_eliminate_pass()
        passes.run(module, builder)
        module.verify()
        return Member(list(exported), self._machine.emit_object(module))

    def entry_point(self, compiled: Any) -> Member:
        """Named for its content and weak, so the libraries of several models share one copy."""
        name, source = compiled.fndesc.llvm_func_name, compiled.library._get_module_for_linking()
        bitcode = source.as_bitcode()
        identity = repr((self.triple, self.cpu, self._features, llvmlite.__version__)).encode()
        symbol = f"hybridest_{hashlib.sha256(identity + bitcode).hexdigest()[:32]}"
        if (code := read_entry(f"objects/{symbol}.bin")) is None:
            module = binding.parse_bitcode(bitcode)
            function = module.get_function(name)
            function.name, function.linkage = symbol, binding.Linkage.weak_odr
            function.visibility = binding.Visibility.hidden
            write_entry(f"objects/{symbol}.bin", code := self.emit(module, [symbol]).code)
        return Member([symbol], code)


def _archived(name: str, content: bytes) -> bytes:
    head = f"{name + '/':16}{0:<12}{0:<6}{0:<6}{644:<8}{len(content):<10}`\n"
    return head.encode() + content + b"\n" * (len(content) % 2)


def archive(members: Sequence[Member]) -> bytes:
    """In System V's format with an index, written here so that no cross tools are needed."""
    magic, symbols = b"!<arch>\n", [name for one in members for name in one.symbols]
    names = b"".join(name.encode() + b"\0" for name in symbols)
    files = [_archived(f"part{k}.o", one.code) for k, one in enumerate(members)]
    at, places = len(magic + _archived("", bytes(4 + 4 * len(symbols)) + names)), list[int]()
    for one, file in zip(members, files, strict=True):
        places, at = places + [at] * len(one.symbols), at + len(file)
    index = struct.pack(f">{1 + len(places)}I", len(places), *places) + names
    return magic + _archived("", index) + b"".join(files)
