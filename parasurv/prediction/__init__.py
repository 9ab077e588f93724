"""Answer for rows: curves, quantiles, draws, their intervals, and marginal effects."""
