"""What callers pass, understood once: numbers, arrays, gaps, labels and times."""
