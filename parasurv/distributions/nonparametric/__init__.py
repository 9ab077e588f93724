"""Curves and tests that assume no model, as functions of arrays."""
