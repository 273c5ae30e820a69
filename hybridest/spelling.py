"""How a model spells a name that a formula could not hold, such as a joint's."""


def as_name(text: str) -> str:
    name = "".join(c if f"_{c}".isidentifier() else "_" for c in text)
    return name if name.isidentifier() else f"_{name}"
