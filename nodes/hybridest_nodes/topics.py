"""Topics: patterns that match them, and the two prefixes that are reserved."""

# A stream on TOPIC ends with a message on end/TOPIC, which subscribers to TOPIC do not see.
END = "end/"
# A consumer subscribes to this and its name once it is ready. No UTF-8 topic sorts after it.
READY = b"\xffready/"


def matches(pattern: str, topic: str) -> bool:
    return topic.startswith(pattern[:-1]) if pattern.endswith("*") else topic == pattern
