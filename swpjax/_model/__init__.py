"""Layer 5: systems, states, and the geometry that relates them."""
