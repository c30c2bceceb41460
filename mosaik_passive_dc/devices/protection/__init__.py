"""The laws of what acts by itself: relays, time-current curves and voltage clamps."""
