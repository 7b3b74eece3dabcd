"""Models with thousands of parameters."""
