"""Support for compiled kernels: caching, shared records and small-matrix arithmetic."""
