"""Output folders, and the files that hold the numbers."""
