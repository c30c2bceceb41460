"""For people's eyes: terminal, plots, diagram and HTML."""
