"""Designs against the closed form and an independent check of the theorem's conditions."""

import re

import numpy as np
import pytest
from grids import FILTER, PAPER_GAINS
from reference import assert_theorem_holds, buck_matrices

import mosaik_passive_dc as mpdc
from mosaik_passive_dc.control import (
    LinearNode,
    analyse_gains,
    certify,
    design_dgu,
    synthesise,
)
from mosaik_passive_dc.control.node import Buck
from mosaik_passive_dc.control.solver import lmi
from mosaik_passive_dc.control.synthesis.buck import design_buck

PAPER = tuple(FILTER.values())


def design(values=PAPER, **tuning):
    return design_dgu(**dict(zip(FILTER, values, strict=True)), **tuning)


def check(values, found, decay_rate=0.0):
    assert_theorem_holds(
        *buck_matrices(*values), found.gains, found.storage, found.control_cost, decay_rate
    )
    assert found.certified


def random_converter(rng):
    def spread(low, high):
        return float(np.exp(rng.uniform(np.log(low), np.log(high))))

    r = rng.choice([0.0, rng.uniform(0, 1), spread(1e-3, 1)], p=[0.1, 0.6, 0.3])
    g = rng.choice([0.0, rng.uniform(0, 0.5), spread(1e-7, 0.5)], p=[0.3, 0.4, 0.3])
    return float(r), spread(1e-5, 0.05), spread(1e-5, 0.1), float(g), spread(5e-3, 10)


@pytest.mark.parametrize("count", [100, pytest.param(1000, marks=pytest.mark.slow)])
def test_every_converter_gets_a_design_near_the_closed_form(count):
    rng = np.random.default_rng(count)
    for values in (random_converter(rng) for _ in range(count)):
        r, _, _, g, z = values
        check(values, found := design(values))
        assert 0.98 < found.control_cost / (z / (z * (1 + r * g) - r) ** 2) < 1
        assert g > 0 or not found.certificate.strictly_passive


def test_any_possible_decay_rate_is_met():
    rng = np.random.default_rng(0)
    for _ in range(40):
        r, l, c, g, z = random_converter(rng)
        g = max(g, 1e-4)
        rate = rng.uniform(0.01, 0.98) * 2 * min(g / c, 1 / (z * c))
        check((r, l, c, g, z), design((r, l, c, g, z), decay_rate=rate), rate)


@pytest.mark.parametrize("g", [0.0, 0.01])
@pytest.mark.parametrize("offset", [0.0, 1e-12, -1e-6, 1e-3, -1e-2])
def test_where_the_cost_has_no_bound(g, offset):
    values = (0.2, 1.8e-3, 2.2e-3, g, 0.2 / (1 + 0.2 * g) * (1 + offset))
    check(values, found := design(values))
    assert (found.max_control_cost is None) == (abs(offset) < 1e-4)
    assert found.poles.real.max() < -10
    if offset == 0:
        check(values, design(values, control_cost=1e4))


@pytest.mark.parametrize("decay_rate", [None, 8.0])
@pytest.mark.parametrize("bandwidth", [6.8, 60.0, 112.0, 400.0])
def test_bandwidth_places_the_slow_pole_at_no_cost(bandwidth, decay_rate):
    found = design(bandwidth=bandwidth, decay_rate=decay_rate)
    check(PAPER, found, decay_rate or 0.0)
    A, Bu, _, _ = buck_matrices(*PAPER)
    assert min(np.linalg.eigvals(A + Bu @ found.gains), key=abs) == pytest.approx(-bandwidth)
    assert found.control_cost == 1.55


@pytest.mark.parametrize("decay_rate", [None, 8.0, 9.05])
def test_results_do_not_depend_on_solver_tolerances(monkeypatch, decay_rate):
    gains = []
    for tolerance in (1e-6, 1e-11):
        options = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), tolerance)
        monkeypatch.setattr(lmi, "SOLVER_OPTIONS", options)
        gains.append(design_buck(Buck(*PAPER), decay_rate, None).gains)
    np.testing.assert_allclose(*gains, rtol=1e-8)


def test_the_lmi_is_the_ordinary_path_and_equal_converters_are_solved_once(monkeypatch):
    solved, minimise = [], lmi.minimise
    monkeypatch.setattr(lmi, "minimise", lambda *args: solved.append(minimise(*args)) or solved[-1])
    values = (0.21, 1.7e-3, 2.3e-3, 0.011, 0.9)
    for setpoint in (24.0, 48.0, 380.0):
        design(values, setpoint=setpoint, control_cost=1 / setpoint)
    assert len(solved) == 1 and solved[0] is not None


def test_a_wrong_answer_from_the_solver_is_caught_by_the_closed_form(monkeypatch):
    good = design_buck(Buck(*PAPER), None, None)
    monkeypatch.setattr(lmi, "minimise", lambda cost, blocks: np.full(len(cost), 0.01))
    np.testing.assert_allclose(design_buck(Buck(*PAPER), None, None).gains, good.gains, rtol=1e-8)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"virtual_resistance": 0.0}, "virtual_resistance = 0 has no design.*above 0"),
        (
            {"decay_rate": 16.0},
            r"decay_rate = 16 has no solution; this filter allows less than 9\.09",
        ),
        ({"decay_rate": 1.0, "conductance": 0.0}, "decay_rate = 1 has no solution.*no conductance"),
        (
            {"decay_rate": 99, "conductance": 0.5, "virtual_resistance": 10},
            r"allows less than 90\.9",
        ),
    ],
)
def test_what_has_no_design_gets_a_reason(changes, message):
    with pytest.raises(mpdc.DesignError, match=f"dgu2: .*{message}"):
        design_dgu(**{**FILTER, "name": "dgu2", **changes})


@pytest.mark.parametrize("bandwidth", [0.5, 1e5])
def test_the_range_in_a_bandwidth_error_works(bandwidth):
    with pytest.raises(mpdc.DesignError, match="out of reach") as caught:
        design(bandwidth=bandwidth, decay_rate=8.0)
    for end in re.search(r"allows (\S+) to (\S+) rad/s", str(caught.value)).groups():
        check(PAPER, design(bandwidth=float(end), decay_rate=8.0), 8.0)


def test_retuning_scales_the_gains_and_keeps_the_certificate_below_the_largest_cost():
    base = design()
    for cost in (1.0, 0.01):
        check(PAPER, tuned := base.retune(50.0).retune(cost))
        np.testing.assert_allclose(tuned.gains, base.gains * 1.55 / cost)
    assert not base.retune(1.6).certified
    assert base.retune(1.6).certificate.passive


@pytest.mark.parametrize(("row", "column"), [(0, 0), (0, 1), (1, 1), (0, 2), (1, 2), (2, 2)])
def test_the_certificate_rejects_a_spoiled_storage(row, column):
    good = design()
    spoiled = good.storage.copy()
    spoiled[row, column] = spoiled[column, row] = 1.05 * spoiled[row, column]
    assert certify(good.node, good.gains, good.storage, 1.55).optimal
    assert not certify(good.node, good.gains, spoiled, 1.55).optimal
    assert not certify(good.node, good.gains, -good.storage, 1.55).passive


def least_resistance(values, gains):
    """The least real part of the output impedance: negative exactly if not passive."""
    A, Bu, B, C = buck_matrices(*values)
    s = 1j * np.geomspace(1e-2, 1e6, 4000)[:, None, None]
    return (C @ np.linalg.solve(s * np.eye(3) - A - Bu * gains, B)).real.min()


def test_own_gains_are_passive_exactly_when_their_impedance_is():
    rng, seen = np.random.default_rng(0), set()
    for _ in range(60):
        values = (0.2, 1.8e-3, 2.2e-3, rng.choice([0.0, 0.01]), rng.choice([0.0, 0.1, 1.0]))
        gains = [rng.uniform(-1, 0.15), rng.uniform(-2, 0.9), -(10 ** rng.uniform(0, 3))]
        found = design(values, gains=gains)
        stable = found.poles.real.max() < 0
        assert found.certificate.passive == (stable and least_resistance(values, gains) > -1e-12)
        seen.add((bool(stable), found.certificate.passive))
    assert seen == {(True, True), (True, False), (False, False)}


def test_own_gains_report_passivity_and_optimality_separately():
    optimal, passive = design(gains=PAPER_GAINS), design(gains=[-1.0, -1.0, -100.0])
    assert optimal.certificate.optimal and 1 < optimal.control_cost < 1.5548
    assert passive.certified and not passive.certificate.optimal and passive.control_cost is None


def two_axes():
    A, Bu, B, C = buck_matrices(*PAPER)
    turning = 314 * np.kron([[0, 1], [-1, 0]], np.diag([1, 1, 0]))
    return np.kron(np.eye(2), A) + turning, *(np.kron(np.eye(2), m) for m in (Bu, B, C))


def two_stages(g=0.01):
    l, c, l2, c2 = 1.8e-3, 2.2e-3, 2e-4, 4.7e-4
    A = [
        [-0.2 / l, -1 / l, 0, 0, 0],
        [1 / c, -g / c, -1 / c, 0, 0],
        [0, 1 / l2, -0.05 / l2, -1 / l2, 0],
        [0, 0, 1 / c2, -g / c2, 0],
        [0, 0, 0, 1, 0],
    ]
    return np.array(A), np.eye(5, 1) / l, np.array([[0, 0, 0, 1 / c2, -1.0]]).T, np.eye(1, 5, 3)


@pytest.mark.parametrize(
    ("matrices", "decay_rate"),
    [
        (two_axes(), None),
        (two_axes(), 5.0),
        (two_stages(), None),
        (two_stages(), 5.0),
        (two_stages(0), None),
    ],
)
def test_any_linear_node(matrices, decay_rate):
    found = synthesise(LinearNode(*matrices), decay_rate=decay_rate)
    assert_theorem_holds(
        *matrices, found.gains, found.storage, found.control_cost, decay_rate or 0.0
    )
    assert found.poles.real.max() < -10, "the integral action must be usable"
    assert analyse_gains(found.node, found.gains).certificate.optimal


@pytest.mark.parametrize("seed", range(4))
def test_general_synthesis_finds_the_closed_form_in_any_coordinates(seed):
    rng = np.random.default_rng(seed)
    A, Bu, B, C = buck_matrices(*PAPER)
    T = np.diag(10 ** rng.uniform(-2, 2, 3)) @ (
        np.eye(3) + seed % 2 * rng.uniform(-0.3, 0.3, (3, 3))
    )
    node = LinearNode(T @ A @ np.linalg.inv(T), T @ Bu, T @ B, C @ np.linalg.inv(T))
    assert synthesise(node).control_cost == pytest.approx(1.5547, rel=0.02)


def test_general_synthesis_explains_its_refusals():
    A, Bu, B, C = buck_matrices(*PAPER)
    with pytest.raises(mpdc.InputError, match="Bu is 2×1 but must be 3×1"):
        LinearNode(A, Bu[:2], B, C)
    with pytest.raises(mpdc.DesignError, match="check the signs"):
        synthesise(LinearNode(A, Bu, -B, C))
    with pytest.raises(mpdc.DesignError, match=r"allows up to about (8\.[89]|9)"):
        synthesise(LinearNode(A, Bu, B, C), decay_rate=20.0)
    with pytest.raises(mpdc.DesignError, match="needs droop"):
        synthesise(LinearNode(*buck_matrices(*PAPER[:4], 0.0)))


def test_a_solver_that_fails_proves_nothing(monkeypatch):
    node = LinearNode(*buck_matrices(*PAPER))
    expected = design_buck(Buck(*PAPER), None, None).gains
    monkeypatch.setattr(lmi, "SOLVER_OPTIONS", {"max_iter": 1})
    for attempt in (lambda: synthesise(node), lambda: design_buck(Buck(*PAPER), 8.0, None)):
        with pytest.raises(
            mpdc.DesignError, match=r"solver failed.*MaxIterations.*not known"
        ) as raised:
            attempt()
        assert "no solution" not in str(raised.value)
    # Without a decay rate, a buck's closed form stands in for the solver.
    np.testing.assert_allclose(design_buck(Buck(*PAPER), None, None).gains, expected, rtol=1e-8)
