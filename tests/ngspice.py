"""Reads ngspice's binary results."""

import numpy as np


def read_raw(path):
    """The vectors of a transient analysis, by name."""
    head, _, data = path.read_bytes().partition(b"Binary:\n")
    names = [row.split()[1] for row in head.decode().partition("\nVariables:\n")[2].splitlines()]
    return dict(zip(names, np.frombuffer(data).reshape(-1, len(names)).T, strict=True))
