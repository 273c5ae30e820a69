"""Logs as tables: one reader for every format, and a writer."""
