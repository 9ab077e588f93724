"""The public model classes. Each ties a loss to a distribution."""
