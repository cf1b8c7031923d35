"""Layer 6: numerics that know no physics."""
