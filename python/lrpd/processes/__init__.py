"""Rows that are split over MPI processes. Without a `RowLayout`, nothing here does any work."""
