"""The one error that bad input raises, and help in wording it."""

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager


class InputError(ValueError):
    """Something the user supplied is wrong. The message says where, what, and what to do next."""


def quote(text: object, longest: int = 60) -> str:
    """User text as it may appear in a message: short, and without control characters."""
    shown = "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(text)[: longest + 1])
    return f'"{shown[:longest]}..."' if len(shown) > longest else f'"{shown}"'


def unknown(kind: str, name: object, known: Iterable[str]) -> InputError:
    """An error for a name that is not among `known`, with the nearest one that is."""
    choices = {choice.lower(): choice for choice in known}
    nearest = difflib.get_close_matches(str(name).lower()[:200], choices, n=1)
    if nearest:
        advice = f" Did you mean {quote(choices[nearest[0]])}?"
    elif choices:
        listed = ", ".join(map(quote, list(choices.values())[:12]))
        advice = f" Choose from {listed}{', ...' if len(choices) > 12 else '.'}"
    else:
        advice = " There are none."
    return InputError(f"unknown {kind} {quote(name)}.{advice}")


@contextmanager
def located(place: object) -> Iterator[None]:
    """Puts `place` in front of any InputError raised inside."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


@contextmanager
def as_input_error(place: object) -> Iterator[None]:
    """For code that converts what a user passed: numpy's and Python's complaints become ours."""
    try:
        yield
    except InputError:
        raise
    except (TypeError, ValueError, OverflowError, IndexError) as error:
        raise InputError(f"{place}: {error}") from None


def require(condition: object, message: str) -> None:
    if not condition:
        raise InputError(message)
