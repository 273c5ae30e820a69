"""Motion of a compiled model, shared by the simulator and the smoother."""
