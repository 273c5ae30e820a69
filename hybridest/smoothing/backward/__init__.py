"""The backward pass: what hindsight makes of modes, states and events."""
