"""What both sides of a port share: the collocation rule, the clock and the messages."""
