"""Methods made of classical trajectories."""
