"""Describe the data before any model: `KaplanMeier`, its tables and its plot."""
