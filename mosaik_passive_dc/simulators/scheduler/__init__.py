"""All that reaches into mosaik's scheduler. docs/mosaik.md lists the faults that it works round.

It acts only on connections that touch one of this package's simulators, and only from mosaik's own
process. mosaik does not promise that its insides stay. If they differ, nothing is changed.
"""
