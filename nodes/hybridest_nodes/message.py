"""What a message is. It stands alone so that reading a log does not have to import pydantic."""

from typing import Any

Message = dict[str, Any]
