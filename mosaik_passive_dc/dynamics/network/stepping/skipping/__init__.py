"""Steps over the transients that a bound shows to be harmless."""
