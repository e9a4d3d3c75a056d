"""The strategies that others are measured against."""
