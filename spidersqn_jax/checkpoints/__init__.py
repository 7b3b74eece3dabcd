"""Saving and resuming a run: the store, what identifies a run, and older formats."""
