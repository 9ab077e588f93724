"""Proximal Newton with coordinate descent. It sees a model only through the `Loss` protocol."""
