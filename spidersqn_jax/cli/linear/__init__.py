"""The linear models of `fit` and `predict`: their losses, labels, inputs and files."""
