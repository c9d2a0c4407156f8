"""Files: `save` and `load`."""
