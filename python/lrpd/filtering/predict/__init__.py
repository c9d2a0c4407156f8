"""The way from one observation to the next."""
