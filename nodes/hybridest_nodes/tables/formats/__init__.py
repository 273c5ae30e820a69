"""A file for each format, which brings it to a RawTable or to messages."""
