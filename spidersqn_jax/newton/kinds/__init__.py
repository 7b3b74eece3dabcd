"""The kinds of curvature. `problem/plans.py` chooses among those in `fitting.py`."""
