"""Effects of a treatment on averaged curves."""
