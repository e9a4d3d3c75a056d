"""Transmission networks: reading them, and their DC power flow."""
