"""Special functions that both the losses and the distributions need."""
