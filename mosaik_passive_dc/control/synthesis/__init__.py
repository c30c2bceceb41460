"""Finds gains that are passive and optimal."""
