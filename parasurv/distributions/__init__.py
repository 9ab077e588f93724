"""Hazards, survival curves, quantiles and sampling, with no fitting."""
