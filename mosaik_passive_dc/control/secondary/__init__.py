"""Laws that restore the mean voltage and share current."""
