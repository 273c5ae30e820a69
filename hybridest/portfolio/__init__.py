"""Sparse and mean-reverting portfolios."""
