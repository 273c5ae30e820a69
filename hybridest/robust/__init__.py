"""Saturated-loss regression and subspaces."""
