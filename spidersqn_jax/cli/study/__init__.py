"""The paper's experiments: their setup, how a cell is run and kept, and the claims to check."""
