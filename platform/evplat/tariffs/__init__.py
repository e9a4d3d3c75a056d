"""Tariffs as utilities publish them, and the periods and peaks that they bill."""
