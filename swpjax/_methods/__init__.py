"""Layer 4: the methods, one to a file, and the splitting that they share."""
