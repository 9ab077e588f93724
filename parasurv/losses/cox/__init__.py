"""The sums over risk sets behind Cox's model, and Fine and Gray's."""
