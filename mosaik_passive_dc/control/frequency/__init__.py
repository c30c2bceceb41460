"""Sources in the frequency domain: impedances, windows, sampling and tolerances."""
