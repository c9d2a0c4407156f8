"""Solves with operators."""
