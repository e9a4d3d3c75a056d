"""Users' files as sessions and series."""
