"""Learning a model's numbers from logs."""
