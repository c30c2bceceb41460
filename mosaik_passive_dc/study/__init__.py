"""Wiring, recording, running and sweeping."""
