"""How `sweep` and `screen` make their cases, and run them."""
