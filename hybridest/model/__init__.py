"""The hybrid model and its file format."""
