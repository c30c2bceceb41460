"""The network of lines and loads as arrays and matrices, for every part that solves it."""
