"""The Riccati driver and its steppers."""
