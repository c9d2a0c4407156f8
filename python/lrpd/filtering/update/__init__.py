"""Conditioning on the readings of one step."""
