"""The public result classes, as thin fronts, and their files."""
