"""Transmission networks and distribution feeders."""
