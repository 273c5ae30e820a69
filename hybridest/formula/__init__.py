"""Formulas: safe parsing, derivatives and compiled evaluation."""
