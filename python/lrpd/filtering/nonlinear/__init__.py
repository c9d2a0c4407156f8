"""Models that are known as functions: their filter, its inflation, the smoother and forecasts."""
