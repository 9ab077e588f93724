"""Put a model's data before the solver, and bring the answer back to the user's units."""
