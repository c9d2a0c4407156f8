"""The Kalman update: `sensors` chooses among the `local`, `sparse` and dense ways to condition."""
