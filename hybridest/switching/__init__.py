"""Switching linear regression and ARX identification."""
