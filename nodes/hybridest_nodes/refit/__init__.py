"""Answer now, prove later: the machinery behind every node that refits in the background."""
