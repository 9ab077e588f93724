"""Covariances, tests, residuals and checks of a fit."""
