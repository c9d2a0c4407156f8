"""The filter for observations in continuous time."""
