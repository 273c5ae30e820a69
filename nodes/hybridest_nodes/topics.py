"""Topics: patterns that match them, and the prefixes that are reserved."""

from collections.abc import Iterable

# A stream on TOPIC ends with a message on end/TOPIC, which subscribers to TOPIC do not see.
END = "end/"
# A consumer subscribes to this and its name once it is ready. No UTF-8 topic sorts after it.
READY = b"\xffready/"
# What a node took goes out on this and its name, while a recorder asks for it.
JOURNAL = ".took/"


def matches(pattern: str, topic: str) -> bool:
    if topic.startswith(JOURNAL) and not pattern.startswith(JOURNAL):
        return False
    return topic.startswith(pattern[:-1]) if pattern.endswith("*") else topic == pattern


def any_matches(patterns: Iterable[str], topic: str) -> bool:
    return any(matches(pattern, topic) for pattern in patterns)
