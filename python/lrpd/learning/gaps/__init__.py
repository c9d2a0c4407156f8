"""Gap filling: the model of a table, and the imputer that keeps it."""
