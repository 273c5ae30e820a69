"""From a launch file's `kind` to a class."""

import importlib
import importlib.util
import sys
from pathlib import Path

from hybridest.errors import InputError, quote, require, unknown
from hybridest_nodes.node import Node

KINDS = {
    "smoother": "smoother:SmootherNode",
    "simulator": "simulator:SimulatorNode",
    "quadruped": "quadruped:QuadrupedNode",
    "identifier": "regression:Identifier",
    "robust_fit": "regression:RobustFitter",
    "minimax": "minimax:MinimaxNode",
    "subspace": "subspace:SubspaceNode",
    "portfolio": "portfolio:PortfolioNode",
    "price_simulator": "price_simulator:PriceSimulator",
    "player": "player:Player",
    "recorder": "recorder:Recorder",
}


def node_class(kind: str, folder: Path) -> type[Node]:
    """A built-in kind, "file.py:Class" or "package.module:Class"."""
    if ":" not in kind and kind not in KINDS:
        raise InputError(f'{unknown("kind", kind, KINDS)} Your own class is "file.py:Class".')
    place, _, name = (kind if ":" in kind else f"{__package__}.{KINDS[kind]}").rpartition(":")
    try:
        if place.endswith(".py"):
            spec = importlib.util.spec_from_file_location(
                f"_node_{Path(place).stem}", folder / place
            )
            assert spec and spec.loader
            module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
            spec.loader.exec_module(module)
        else:
            module = importlib.import_module(place)
    except Exception as error:
        raise InputError(f"cannot import {quote(place)}: {type(error).__name__}: {error}") from None
    if not hasattr(module, name):
        raise unknown(
            "class", name, [key for key, value in vars(module).items() if isinstance(value, type)]
        )
    found = getattr(module, name)
    require(
        isinstance(found, type) and issubclass(found, Node),
        f"{name} is not a subclass of hybridest_nodes.Node",
    )
    return found
