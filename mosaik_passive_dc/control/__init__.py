"""The method of Hallinan, Watson and Lestas as a design tool. It needs no mosaik."""

from mosaik_passive_dc.control.certificate import Certificate, certify
from mosaik_passive_dc.control.design import Design, analyse_gains
from mosaik_passive_dc.control.dgu import design_dgu, design_grid
from mosaik_passive_dc.control.network_cost import NetworkCost, network_cost
from mosaik_passive_dc.control.node import LinearNode
from mosaik_passive_dc.control.nonlinear import NonlinearNode, SampledCheck
from mosaik_passive_dc.control.queries import output_impedance, window
from mosaik_passive_dc.control.synthesis.general import synthesise

__all__ = [
    "Certificate",
    "Design",
    "LinearNode",
    "NetworkCost",
    "NonlinearNode",
    "SampledCheck",
    "analyse_gains",
    "certify",
    "design_dgu",
    "design_grid",
    "network_cost",
    "output_impedance",
    "synthesise",
    "window",
]
