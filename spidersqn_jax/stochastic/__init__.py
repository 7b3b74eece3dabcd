"""The batch steps of the tuning-free optimizers. They are ours, not the paper's: docs/auto.md."""
