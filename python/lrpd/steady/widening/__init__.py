"""Steady states that are neither small nor of low rank."""
