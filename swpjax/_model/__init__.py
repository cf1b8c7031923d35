"""What is solved: systems, states and their geometry."""
