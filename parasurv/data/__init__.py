"""The checked and immutable rows of a model, and how arrays become them."""
