"""The forward pass: each frame from the one before it."""
