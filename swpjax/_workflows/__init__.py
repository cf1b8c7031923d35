"""Layer 2: workflows built from many solves."""
