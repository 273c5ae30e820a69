"""Hybrid-state smoothing."""
