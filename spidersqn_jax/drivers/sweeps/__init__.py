"""`sweep` and `penalty_grid`: many fits of one loss, and their cross-validation."""
