"""The sources' side: groups of them follow the network, each with one of two steppers."""
