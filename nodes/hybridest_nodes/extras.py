"""Importing a package that only an extra installs."""

import importlib
from types import ModuleType

from hybridest.errors import InputError


def optional(module: str, extra: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(
            f'this needs the "{extra}" extra. In the project folder: pip install ".[{extra}]"'
        ) from None
