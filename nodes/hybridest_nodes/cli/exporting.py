"""Command `export`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from hybridest.errors import InputError, require
from hybridest_nodes.cli import outputs
from hybridest_nodes.cli.options import AsJson, Guards
from hybridest_nodes.cli.smoothing import Parameters, Windowing, open_model
from hybridest_nodes.cli.terminal import finish, working


def _write(folder: Path, files: dict[str, bytes], model: str) -> None:
    from hybridest.files import replacing

    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{folder}: cannot make this folder: {error.strerror}") from None
    outputs.check([model], *(folder / file for file in files))
    for file, content in files.items():
        with replacing(folder / file) as scratch:
            scratch.write_bytes(content)


def export(
    model: Annotated[str, Argument(metavar="MODEL", help="A model file, or a built-in model.")],
    name: Annotated[
        str, Option(metavar="NAME", help="Of the files, and the prefix of all in them.")
    ],
    output: Annotated[
        Path, Option("--output", "-o", metavar="DIR", help="The folder to write to.")
    ],
    windowing: Windowing,
    lag: Annotated[int, Option(metavar="N", help="How many samples back to smooth.")] = 0,
    target: Annotated[
        str | None, Option(metavar="TRIPLE", help="As aarch64-linux-gnu. [default: this machine]")
    ] = None,
    cpu: Annotated[
        str | None,
        Option(metavar="NAME", help="As cortex-a76. [default: this one; any, with --target]"),
    ] = None,
    example: Annotated[
        bool, Option("--example", help="Also write main.c and CMakeLists.txt.")
    ] = False,
    guards: Guards = True,
    parameters: Parameters = None,
    as_json: AsJson = False,
) -> None:
    """Write a model's smoother as a C header and a static library."""
    from hybridest import SmootherOptions
    from hybridest.embedding.library import build_library, check_name, example_files
    from hybridest.embedding.objects import Target

    check_name(name)
    files = {file: text.encode() for file, text in example_files(name).items() if example}
    for path, content in ((output / file, content) for file, content in files.items()):
        require(
            not path.is_file() or path.read_bytes() == content,
            f"{path} is there already, and --example would replace it",
        )
    machine, system = Target(target, cpu), open_model(model, parameters, guards)
    with working("Exporting"):
        library = build_library(system, name, lag, SmootherOptions(**vars(windowing)), machine)
    files = {f"{name}.h": library.header.encode(), f"lib{name}.a": library.archive} | files
    _write(output, files, model)
    found = {
        "files": [str(output / file) for file in files],
        "memory": library.memory,
        "target": machine.triple,
        "cpu": machine.cpu,
    }
    lines = [
        f"Wrote {', '.join(files)} in {output}, for {machine.triple} ({machine.cpu}).",
        f"It needs {library.memory:,} bytes of memory.",
    ]
    finish(as_json, found, lines)
