"""Layer 3: `solve` and the one time loop."""
