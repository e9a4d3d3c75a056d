"""Case files: schema, loading, overrides, the run's clock and its series."""
