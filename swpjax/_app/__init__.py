"""Layer 1: the command line, study files, result files and plots."""
