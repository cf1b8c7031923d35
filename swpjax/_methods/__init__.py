"""The methods, by family."""
