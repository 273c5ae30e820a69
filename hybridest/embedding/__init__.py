"""The smoother of one model, as a C library."""
