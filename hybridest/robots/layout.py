"""A model file's text, from a template, in lines that people can read."""

import json
import re
import textwrap
from collections.abc import Collection, Mapping, Sequence
from string import Template

WIDTH, INDENT = 120, "    "
# A template's line that begins with "?flat,forces " is kept only if those are among the features.
_CONDITION = re.compile(r"\?([\w,]+) ")
# A line such as `lowest = min over "@_height"` takes a term for each foot, with its name for @.
_OVER_FEET = re.compile(r'(\w+) = (min|max|sum|product) over "(.*)"')


def key(name: str) -> str:
    return name if name.isascii() else json.dumps(name, ensure_ascii=False)


def wrapped(text: str, first: str, later: str) -> str:
    lines = textwrap.wrap(
        text,
        WIDTH,
        initial_indent=first,
        subsequent_indent=later,
        break_long_words=False,
        break_on_hyphens=False,
    )
    return "\n".join(lines)


def comment(text: str) -> str:
    return "\n".join(f"# {line}" for line in textwrap.wrap(text, WIDTH - 2))


def entry(name: str, formula: str) -> str:
    """A formula that is too long for one line is broken at its line ends, and then at spaces."""
    line = f'{name} = "{" ".join(formula.split())}"'
    if len(line) <= WIDTH:
        return line
    lines = (wrapped(one, INDENT, 2 * INDENT) for one in formula.splitlines())
    return "\n".join([f'{name} = """', *lines, '"""'])


def listing(name: str, items: Collection[str]) -> str:
    line = f"{name} = {json.dumps(list(items), ensure_ascii=False)}"
    lines = (f"{INDENT}{json.dumps(item, ensure_ascii=False)}," for item in items)
    return line if len(line) <= WIDTH else "\n".join([f"{name} = [", *lines, "]"])


def _over_feet(name: str, how: str, term: str, feet: Sequence[str]) -> str:
    terms = [term.replace("@", foot) for foot in feet]
    joined = {"sum": " + ", "product": " * "}.get(how, ", ").join(terms)
    return entry(name, f"{how}({joined})" if how in ("min", "max") and len(feet) > 1 else joined)


def renamed(template: str, fields: Mapping[str, str], name: str) -> tuple[str, dict[str, str]]:
    """With an underscore after each use of one of the template's own names. In a field, that name
    is ours only where it is defined."""
    anywhere = re.compile(rf"(?:(?<![\w$?,])|(?<=@_)){name}(?=(?:_[xy])?(?![\w(]))")
    defined = re.compile(rf"^{name}(?=\.| = [^{{])", re.MULTILINE)
    own = {field: defined.sub(f"{name}_", text) for field, text in fields.items()}
    return anywhere.sub(f"{name}_", template), own


def filled(
    template: str, fields: Mapping[str, str], features: Collection[str], feet: Sequence[str]
) -> str:
    """A line that is only an empty field is left out."""
    lines = []
    for line in template.splitlines():
        condition = _CONDITION.match(line)
        line = line[condition.end() :] if condition else line
        needed = condition[1].split(",") if condition else []
        if all(one in features for one in needed) and fields.get(line[1:], True):
            over = _OVER_FEET.fullmatch(line)
            lines.append(_over_feet(over[1], over[2], over[3], feet) if over else line)
    return Template("\n".join(lines) + "\n").substitute(fields)
