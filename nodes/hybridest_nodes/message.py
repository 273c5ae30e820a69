"""What nodes exchange, and what recordings hold."""

import re
import unicodedata
from functools import lru_cache
from typing import Any

Message = dict[str, Any]


class Malformed(Exception):
    """A message that is not understood. The reason is the word that it is counted under."""

    def __init__(self, reason: str, detail: str) -> None:
        super().__init__(detail)
        self.reason = reason


@lru_cache(8192)
def folded(name: str) -> str:
    """A name without its case, spaces, dots, dashes and underscores."""
    return re.sub(r"[\s_.\-]+", "", unicodedata.normalize("NFKC", name).casefold())
