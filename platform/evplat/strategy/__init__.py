"""What a plugin sees: hooks, the base class, views and the registry."""
