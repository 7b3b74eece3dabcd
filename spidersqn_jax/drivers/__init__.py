"""Training loops around the transformations."""
