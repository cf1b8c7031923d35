"""The command line, study files and plots."""
