"""Turning a library's failure on a broken file into an error for the user."""

from collections.abc import Iterator
from contextlib import contextmanager

from hybridest.errors import InputError


@contextmanager
def damaged(kind: str) -> Iterator[None]:
    """Libraries raise all manner of errors on a broken file."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"cannot read it as {kind}: {error or type(error).__name__}") from None
