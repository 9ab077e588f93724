"""Gather the numbers of summaries and figures."""
