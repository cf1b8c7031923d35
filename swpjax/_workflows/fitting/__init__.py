"""Parameter fitting."""
