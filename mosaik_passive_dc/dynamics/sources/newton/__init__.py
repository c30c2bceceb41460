"""Steps any other source by Newton's method, together with the network."""
