"""Writes the output folder of a run or a design."""
