"""`solve` and the one time loop."""
