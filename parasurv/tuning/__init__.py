"""Folds, and the cross-validation of a model that is handed in."""
