"""Models and filled tables, from observations with gaps."""
