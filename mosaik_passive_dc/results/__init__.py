"""What a run leaves: rows, metrics and the output folder."""
