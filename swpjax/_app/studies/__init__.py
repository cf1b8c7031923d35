"""Study files: reading them, running them, and their results."""
