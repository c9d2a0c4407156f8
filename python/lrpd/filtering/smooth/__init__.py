"""The way back over a filter's steps."""
