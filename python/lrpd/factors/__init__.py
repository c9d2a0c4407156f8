"""The working form L K Lᵀ + D that every algorithm holds: its truncation, inverse and samples."""
