"""Equilibria, stability and findings, the same for `design` and for a run."""
