"""What a family must declare, and the frozen values that are handed down in place of a model."""
