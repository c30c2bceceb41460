"""Users' own sources and laws. Their code is called point by point, and checked."""
