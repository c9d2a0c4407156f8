"""The default stepper: a wider basis, the small problem on it, and a cut."""
