"""Checks a whole scenario, and reports all its mistakes at once."""
