"""Whether a solution stabilises, and how to make it."""
