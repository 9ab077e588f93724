"""Frailties and cure fractions: an unseen factor v on the hazard, as a wrapper of any family."""
