"""Guaranteed nonlinear estimation by interval analysis."""
