"""Reading files, wiring a world, running it, and what is made of the results."""
