"""Scoring and drawing what each demo recorded."""
