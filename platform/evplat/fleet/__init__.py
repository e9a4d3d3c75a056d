"""Vehicles: where sessions come from, how they are planned, and what physics allows."""
