"""The work behind the network's simulator and the DGUs', apart from mosaik's calls."""
