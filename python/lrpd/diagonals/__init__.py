"""What the D of L K Lᵀ + D can be: one class, and one file, for each kind."""
