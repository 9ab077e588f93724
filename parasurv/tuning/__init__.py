"""Folds, and cross-validation."""
