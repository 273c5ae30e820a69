"""One model's object file: the C functions, its formulas, and how to fill its memory."""

from collections.abc import Mapping
from importlib.resources import files
from string import Template
from typing import Any

from llvmlite import binding

from hybridest.embedding import device as devices
from hybridest.embedding.device import ESTIMATE_HEAD, FORECAST, NOW, SMOOTHED, Device
from hybridest.embedding.image import WORD, Image
from hybridest.embedding.objects import Member, Target
from hybridest.formula.machine_code import routine_sources

_REQUESTS = ("UPDATE", "PREDICT", "JUDGE", "SET_PARAMETER", "RESET")
_NAN, _RUN = "double 0x7FF8000000000000", "[4 x i64] [i64 {}, i64 {}, i64 {}, i64 {}]"


def filled(template: str, **fields: object) -> str:
    return Template((files(__package__) / "templates" / template).read_text()).substitute(fields)


def _with_routines(module: Any, addresses: list[int]) -> None:
    """The k-th is called `formula.k`."""
    parsed: dict[str, Any] = {}
    for k, address in enumerate(addresses):
        source, name = routine_sources[address]
        if source not in parsed:
            parsed[source] = binding.parse_assembly(source)
        parsed[source].get_function(name).name = f"formula.{k}"
    for one in parsed.values():
        for function in one.functions:
            if not (function.is_declaration or function.name.startswith("formula.")):
                function.linkage = binding.Linkage.internal
        module.link_in(one)


def _getters(name: str, device: Device, image: Image) -> str:
    estimates, width = image.offset_of(device.estimates), device.estimates.strides[0]
    chances = len(device.places) - 2 * len(device.asked_state)
    offsets = {
        "now": estimates + NOW * width + WORD * (ESTIMATE_HEAD + chances),
        "latest": estimates + NOW * width,
        "smoothed": estimates + SMOOTHED * width,
        "events": image.offset_of(device.events),
    }
    return "".join(
        f"define ptr @{name}_{what}(ptr %memory) {{\n"
        f"  %place = getelementptr i8, ptr %memory, i64 {offset}\n  ret ptr %place\n}}\n"
        for what, offset in offsets.items()
    )


def model_object(
    name: str, device: Device, image: Image, entries: Mapping[int, str], serve: int, target: Target
) -> Member:
    """`entries` has the symbol of each entry point, by its address in this process."""
    routines = [one for one in dict.fromkeys(image.functions.values()) if one not in entries]
    symbols = {**entries, **{one: f"formula.{k}" for k, one in enumerate(routines)}}
    runs, columns = image.runs().tolist(), len(device.window.sample) - 1
    missing = max(columns, len(device.asked_state))
    source = filled(
        "interface.ll",
        name=name,
        size=image.size,
        root=image.root,
        serve=entries[serve],
        run_count=len(runs),
        runs=f"[{', '.join(_RUN.format(*run) for run in runs)}]",
        missing_count=missing,
        missing=f"[{', '.join([_NAN] * missing)}]",
        declarations="\n".join(
            f"declare hidden i32 @{one}(ptr, ptr, ptr, i64, i64, double)"
            if address in entries
            else f"declare void @{one}(double, ptr, ptr, ptr, ptr, ptr)"
            for address, one in symbols.items()
        ),
        links="\n".join(
            f"  %link{at} = getelementptr i8, ptr %memory, i64 {at}\n"
            f"  store ptr @{symbols[address]}, ptr %link{at}"
            for at, address in image.functions.items()
        ),
        values=image.offset_of(device.window.sample) + WORD,
        columns=columns,
        published=len(device.asked_state),
        coordinates=len(device.asked_std),
        forecast=image.offset_of(device.estimates) + FORECAST * device.estimates.strides[0],
        faults=image.offset_of(device.faults.of_column),
        **{
            key: image.offset_of(getattr(device, key))
            for key in ("event_count", "asked_state", "asked_std")
        },
        **{request: getattr(devices, request) for request in _REQUESTS},
    )
    module = binding.parse_assembly(source + _getters(name, device, image))
    exported = [
        one.name
        for one in module.functions
        if one.linkage == binding.Linkage.external and not one.is_declaration
    ]
    _with_routines(module, routines)
    return target.emit(module, exported)
