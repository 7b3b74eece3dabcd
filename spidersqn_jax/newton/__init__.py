"""A subsampled quasi-Newton solver. `solver.py` has its iteration."""
