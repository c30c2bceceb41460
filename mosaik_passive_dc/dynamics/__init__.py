"""Stepping converters and the network by collocation, with error control."""
