"""Workflows built from many solves."""
