"""The modes of a grid near an equilibrium, from the network and the DGUs' output impedances."""
