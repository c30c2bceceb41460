"""What is measured of a run while it goes on, on all signals, whichever are recorded."""
