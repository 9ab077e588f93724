"""Value, gradient and curvature over all rows: sums of a row's likelihood, and risk sets."""
