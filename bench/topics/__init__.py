"""Accuracy and cost of whole calls, with a module for each topic."""
