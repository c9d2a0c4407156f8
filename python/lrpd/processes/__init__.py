"""Rows that are split over MPI processes. Without a `Team`, nothing here does any work."""
