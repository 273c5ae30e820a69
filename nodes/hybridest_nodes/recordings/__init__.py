"""Writing and reading topics of messages, in MCAP or JSON Lines."""
