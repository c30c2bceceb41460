"""Operates what acts by itself during a run: the lines' breakers and the loads' lock-outs."""
