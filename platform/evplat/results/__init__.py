"""A run's tables and figures, in memory and on disk."""
