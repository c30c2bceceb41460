"""Runs a scenario one period at a time, for a script's own loop."""
