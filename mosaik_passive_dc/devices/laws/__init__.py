"""Control laws. Each gives a converter its command u."""
