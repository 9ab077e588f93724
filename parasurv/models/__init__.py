"""The methods that all public model classes share, as thin fronts."""
