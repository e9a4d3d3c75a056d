"""Optimisation problems as matrices, solved and then checked."""
