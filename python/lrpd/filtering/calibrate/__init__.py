"""How a filter below full rank measures its own error, and corrects for it."""
