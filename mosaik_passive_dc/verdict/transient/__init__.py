"""Bounds the transient on the way to an equilibrium, to tell whether it may be skipped."""
