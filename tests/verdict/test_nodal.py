"""The loads' equations, the nodal matrix and the load flow, against results worked out by hand."""

import numpy as np
import pytest
from grids import ring, run

from mosaik_passive_dc.devices.loads import Demand, Sinks
from mosaik_passive_dc.nodal import linear
from mosaik_passive_dc.nodal.linear import dense
from mosaik_passive_dc.nodal.load_flow import LinearNetwork, NonlinearLoads, load_flow
from mosaik_passive_dc.nodal.matrix import NodalMatrix

ONE_LINE, FIRST_BUS = np.array([[0], [1]]), np.array([0])


def sink(current, power):
    """With a min_voltage of 20 V and a max_voltage of 50 V."""
    return Sinks(FIRST_BUS, FIRST_BUS, *np.array([current, power, 20.0, 50.0])[:, None, None])


@pytest.mark.parametrize(("current", "power"), [(2, 100), (-2, -100), (3, -100), (-1, 0)])
def test_a_loads_slope_is_the_derivative_of_its_current_on_every_piece(current, power):
    load, volts = sink(current, power), np.array([[5.0, 30.0, 49.5, 60.0]])
    difference = (load.drawn(volts + 1e-6) - load.drawn(volts - 1e-6)) / 2e-6
    assert load.slope(volts) == pytest.approx(difference, rel=1e-6, abs=1e-8)


def test_what_the_thresholds_cost():
    volts = np.array([[10.0, 30.0, 49.5, 60.0]])
    assert sink(0, -100).withheld(volts)[0] == pytest.approx([0, 0, 50, 100])


def test_the_matrix_is_that_of_the_textbook():
    matrix = NodalMatrix(
        3, admittances=ONE_LINE, branches=np.array([[1, 0], [2, 2]]), sources=FIRST_BUS
    )
    entries = matrix.entries(
        np.array([0.1, 0.2, 0.3]),
        admittances=np.array([5.0]),
        branches=(np.array([7.0, 8.0]), np.array([True, False])),
        sources=(np.array([0.5]), np.array([9.0])),
    )
    expected = [
        [5.1, -5, 0, 0, 0, -1],
        [-5, 5.2, 0, 1, 0, 0],
        [0, 0, 0.3, -1, 0, 0],
        [0, -1, 1, 7, 0, 0],
        [0, 0, 0, 0, 1, 0],
        [0.5, 0, 0, 0, 0, 9],
    ]
    assert dense(matrix.operator(entries)) == pytest.approx(np.array(expected))


def feeder_flow(watts, start):
    """48 V behind 0.4 Ω and a line of 0.6 Ω, which can deliver 576 W. Each power is a case."""
    matrix = NodalMatrix(2, branches=ONE_LINE, sources=FIRST_BUS)
    entries = matrix.entries(
        np.zeros(2),
        branches=(np.array([0.6]), np.array([True])),
        sources=(np.ones(1), np.array([0.4])),
    )
    network = LinearNetwork(matrix, entries, np.array([0, 0, 0, 48.0]))
    loads = NonlinearLoads(np.array([1]), Demand(0.0, np.array([watts])).tangent)
    return load_flow(network, loads, np.full((1, len(watts)), start), 1e-9, 30)


@pytest.mark.parametrize("watts", [[300.0], [600.0], [-500.0, 575.0, 577.0, 0.0, 5000.0]])
def test_the_load_flow_finds_the_upper_root_in_each_case_that_has_one(watts):
    flow = feeder_flow(watts, start=48.0)
    assert flow.converged.tolist() == [each < 576 for each in watts]
    roots = [24 + np.sqrt(576 - each) for each in watts if each < 576]
    assert flow.unknowns[1, flow.converged] == pytest.approx(roots, abs=1e-9)


def test_the_load_flow_refuses_the_lower_root():
    assert not feeder_flow([300.0], start=24 - np.sqrt(276)).converged[0]


def test_a_ring_s_load_flow_keeps_its_factors_sparse(monkeypatch):
    """Badly scaled rows make the factorisation leave the diagonal, and a large grid slow."""
    fill_in, factors = [], linear._factors

    def counted(matrix, **options):
        found = factors(matrix, **options)
        fill_in.append(found.nnz / matrix.nnz)
        return found

    monkeypatch.setattr(linear, "_factors", counted)
    run(ring(100))
    assert 1 <= max(fill_in) < 3
