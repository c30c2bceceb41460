"""Which steps to take: their errors, their lengths, and what to skip."""
