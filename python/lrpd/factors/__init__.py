"""The working form L K Lᵀ + D that every algorithm holds: its sums, cuts, inverse and draws."""
