"""Linear matrix inequalities, and searches for storage functions."""
