"""Writes the closed-loop grid with its events as a netlist for ngspice."""

from mosaik_passive_dc.formats.spice.deck import netlist

__all__ = ["netlist"]
