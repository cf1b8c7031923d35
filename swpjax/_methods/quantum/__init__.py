"""Methods that converge to the exact solution."""
