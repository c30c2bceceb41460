"""Which steps to take: their errors, their lengths, their thresholds, and what to skip."""
