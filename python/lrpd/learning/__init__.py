"""Models and filled tables, from readings with gaps."""
