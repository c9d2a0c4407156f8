"""The linear-quadratic regulator, as the dual of the filter."""
