"""`evplat score`: the standard cases, their synthetic data, and the scale."""
