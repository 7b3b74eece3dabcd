"""The derivatives of a fit."""
