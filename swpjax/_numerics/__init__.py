"""Mathematics that knows nothing of packets."""
