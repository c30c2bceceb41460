"""Windows, sampling, tolerances and damping, against formulas and simulations written out here."""

import json
import re

import numpy as np
import pytest
from grids import FILTER
from reference import assert_theorem_holds, buck_matrices
from scipy.linalg import expm

import mosaik_passive_dc as mpdc
from mosaik_passive_dc import control
from mosaik_passive_dc.control.design_summary import DesignSummary
from mosaik_passive_dc.control.dgu import design_all, design_warnings
from mosaik_passive_dc.control.frequency.impedance import Impedance
from mosaik_passive_dc.control.frequency.margin import Margin, port_of
from mosaik_passive_dc.control.frequency.response import FrequencyResponse
from mosaik_passive_dc.model.elements import Converter, Line, Load

A = tuple(FILTER.values())
B = (0.05, 2e-3, 4.7e-3, 2e-4, 0.4)
OMEGA = np.geomspace(1e-2, 1e7, 60_000)


def converter(values=A, **keys):
    plain = dict(zip(FILTER, values, strict=True))
    return Converter(**{"name": "d", "setpoint": 48.0, **plain, **keys})


def design(values=A, **keys):
    return design_all([converter(values, **keys)])["d"]


def warnings_of(values=A, **keys):
    return design_warnings(converter(values, **keys), design(values, **keys))


def admittance(values, found, omega=OMEGA):
    r, l, c, g, z = values
    (k1, k2, k3), s = found.gains[0], 1j * omega
    D = np.exp(-1.5 * s / (found.sample_rate or np.inf))
    series = l * s + r - k1 * D
    top = series * (c * s + g) + 1 - k2 * D - k3 * D / s
    return top / (series - found.feedforward[1] * D - k3 * z * D / s)


def sampled_growth(values, gains, rate):
    """The largest factor of one period, on (i, v, ζ, u)."""
    plant, drive, _, _ = buck_matrices(*values)
    held = np.zeros((3, 3))
    held[:2] = np.hstack([plant[:2, :2], drive[:2]]) / rate
    step = np.zeros((4, 4))
    step[np.ix_([0, 1], [0, 1, 3])] = expm(held)[:2]
    step[2] = np.eye(4)[2] + (np.eye(4)[1] + step[1]) / (2 * rate)
    step[3, :3] = gains
    return np.linalg.eigvals(step)


def random_design(rng):
    def spread(low, high):
        return float(np.exp(rng.uniform(np.log(low), np.log(high))))

    g = float(rng.choice([0.0, spread(1e-4, 0.1)]))
    values = (spread(0.01, 0.3), spread(2e-4, 5e-3), spread(5e-4, 1e-2), g, spread(0.02, 2))
    keys = {"controller": "pi"} if rng.random() < 0.3 else {}
    if not keys:
        keys["control_cost"] = design(values).control_cost * spread(0.02, 1)
    if rng.random() < 0.6:
        keys["sample_rate"] = design(values, **keys).least_sample_rate * spread(1.02, 30)
    return values, design(values, **keys)


def test_the_margin_is_never_above_the_true_one_and_close_to_it():
    rng, taus, checked = np.random.default_rng(0), np.geomspace(1e-5, 1, 6), 0
    for values, found in (random_design(rng) for _ in range(40)):
        Y = admittance(values, found)
        assert control.output_impedance(found, OMEGA[::600]) * Y[::600] == pytest.approx(1)
        if (port := port_of(found.impedance)) is None:
            assert found.sample_rate < 2 * found.least_sample_rate
            continue
        checked += 1
        true = (taus[:, None] * Y.real + Y.imag / OMEGA).min(axis=1)
        size = taus * np.abs(Y.real).max() + np.abs(Y.imag / OMEGA).max()
        gap = (true - port.margin.at(taus)) / size
        assert gap.min() > -1e-9
        # Near its least rate, sampling is harsher than the delay, and the margin allows for that.
        assert gap.max() < 2e-3 or found.sample_rate < 8 * found.least_sample_rate
        assert port.conductance == pytest.approx(1 / values[4])
        assert found.passive == (Y.real.min() > -1e-12)
    assert checked > 30


@pytest.mark.parametrize(("values", "least"), [(A, 0.336e-3), (B, 4.30e-3)])
def test_windows_of_two_known_converters(values, least):
    assert control.window(design(values)) == [pytest.approx(least, rel=4e-3), None]


@pytest.mark.parametrize("ohms", [1e-2, 1e-5, 1e-8])
def test_no_peak_is_too_narrow(ohms):
    """A capacitor beside a series resonator, whose Re Y peaks at `sign`/R."""
    c, L, C = 1e-3, 1e-3, 1e-6
    for sign in (1, -1):
        rates = np.array([[0, -sign / c, 0], [1 / L, -ohms / L, -1 / L], [0, 1 / C, 0]])
        port = port_of(Impedance.without_loop(rates, np.eye(3)[0] / c, np.eye(3)[0]))
        assert port.passive == (sign > 0)
        assert port.margin.capacitance[-1] == pytest.approx(c - np.sqrt(L * C) / ohms / 2, rel=2e-2)
    assert 1 <= -port.margin.conductance[0] * ohms < 1.002


def test_hidden_states_count_only_if_they_grow():
    for rate, window in ((0.0, [0.0, None]), (-5.0, [0.0, None]), (5.0, None)):
        rates = np.array([[0.0, 0.0], [1.0, rate]])
        bare = Impedance.without_loop(rates, np.array([1e3, 0.0]), np.array([1.0, 0.0]))
        assert DesignSummary().with_impedance(bare).window == window
    assert np.isnan(bare.response(0.0))


@pytest.mark.parametrize("order", [0, 1, 6])
def test_the_frequency_response_is_that_of_a_direct_solve(order):
    rng, omega = np.random.default_rng(order), np.array([0.0, 0.3, 2.0, 1e4])
    units = 10 ** rng.uniform(-3, 3, order)
    A = rng.normal(size=(order, order)) * units[:, None] / units
    B, C = rng.normal(size=(order, 2)) * units[:, None], rng.normal(size=(3, order)) / units
    expected = [C @ np.linalg.solve(1j * each * np.eye(order) - A, B) for each in omega]
    assert FrequencyResponse(A, B).at(omega, C) == pytest.approx(np.dstack(expected), rel=1e-9)


def test_margins_add_and_keep_their_least_in_bounded_memory():
    rng, taus = np.random.default_rng(0), np.geomspace(1e-3, 1e3, 50)
    turns = [np.sort(rng.uniform(0, np.pi / 2, 700)) for _ in range(8)]
    arcs = [Margin.below(-np.cos(turn), -np.sin(turn)) for turn in turns]
    values = np.array([arc.at(taus) for arc in arcs])
    np.testing.assert_allclose(Margin.total(arcs).at(taus), values.sum(axis=0))
    least = arcs[0]
    for arc in arcs[1:]:
        least = least.least(arc)
    assert len(least.conductance) <= 2000
    ratio = least.at(taus) / values.min(axis=0)
    assert ratio.min() > 1 - 1e-12 and ratio.max() < 1.02


def test_windows_of_lines_loads_and_whole_buses():
    cable = Line(name="l", from_bus="a", to_bus="b", resistance=0.05, inductance=1e-4)
    servers = Load(name="s", bus="a", capacitance=1e-3, conductance=0.1, power=1000.0)
    assert control.window(cable) == [pytest.approx(2e-3), None]
    assert control.window(servers, voltage=50.0) == [0.0, pytest.approx(1e-3 / 0.3)]
    Y = admittance(A, design()) - 0.3 + 1e-3j * OMEGA
    greatest = (Y.imag / OMEGA / -Y.real)[Y.real < 0].min()
    assert control.window(design(), servers, voltage=50.0)[1] == pytest.approx(greatest, rel=2e-3)
    with pytest.raises(mpdc.InputError, match=r"s: power = 1000 .* give voltage="):
        control.window(servers)
    with pytest.raises(mpdc.InputError, match="one Line, or"):
        control.window(cable, servers)
    with pytest.raises(mpdc.InputError, match="external"):
        control.output_impedance(design(controller="external"), 1.0)


def test_the_least_sample_rate_is_the_edge_of_the_exactly_sampled_loop():
    rng = np.random.default_rng(1)
    for values, found in (random_design(rng) for _ in range(25)):
        rates = found.least_sample_rate * np.array([0.98, *np.geomspace(1, 100, 12)])
        factors = [abs(sampled_growth(values, found.gains[0], rate)).max() for rate in rates]
        assert factors[0] > 1 > max(factors[1:])


def test_gains_that_sampling_makes_unstable_get_a_rate_that_works():
    (text,) = warnings_of(control_cost=0.02, sample_rate="20 kHz")
    rate = re.search(r"unstable; the least rate that works is (\S+ kHz)", text)[1]
    assert design(control_cost=0.02, sample_rate=rate).poles.real.max() < 0
    sampled = design(sample_rate=2e4)
    assert sampled.certified and design(control_cost=0.02).certified
    assert not sampled.retune(0.02).passive and sampled.retune(0.02).doubt() in text
    assert not sampled.retune(0.02).to_dict()["passive"]


def test_a_period_too_long_for_the_run_gets_a_warning():
    assert warnings_of(sample_rate=1e4) == warnings_of(B, sample_rate=2e4, setpoint=380.0) == []
    assert "Padé form of the delay can be 12 mV off" in warnings_of(sample_rate=1e3)[-1]


@pytest.mark.parametrize(
    ("values", "keys"),
    [
        (A, {}),
        (B, {}),
        ((*A[:3], 0.0, 1.0), {}),
        (A, {"sample_rate": 5e3}),
        (A, {"gains": [0.1, -1.0, -20.0]}),
        ((*A[:3], 0.05, 0.002), {"controller": "pi"}),
    ],
)
def test_passivity_ends_at_the_tolerances(values, keys):
    found = design(values, **keys)

    def passive(k, error):
        changed = [value * (1 + error * (j == k)) for j, value in enumerate(values)]
        return admittance(changed, found).real.min() > -1e-10

    for k, key in enumerate(("resistance", "inductance", "capacitance")):
        low, high = found.to_dict()["tolerances"][key]
        assert passive(k, 0.9999 * low) and passive(k, high or 1e3) and passive(k, low / 2)
        assert low == -1 or not passive(k, 1.02 * low)
        assert high is None or not passive(k, 1.02 * high)
    assert design(controller="pi").to_dict()["tolerances"] is None


def settling(values, gains):
    """s: to 2 % after a load step."""
    plant, drive, port, _ = buck_matrices(*values)
    closed = plant + drive @ gains
    x, step, errors = np.linalg.solve(closed, port[:, 0]), expm(closed * 2e-4), []
    for _ in range(4000):
        errors.append(abs(x[1]))
        x = step @ x
    return 2e-4 * np.flatnonzero(np.array(errors) > 0.02 * errors[0])[-1]


@pytest.mark.parametrize(
    ("values", "seconds"),
    [
        (A, 0.011),
        (B, 0.023),
        ((*B[:4], 0.02), 0.04),
        ((*B[:4], 0.055), 0.04),
        ((*B[:4], 0.05), 0.04),
    ],
)
def test_damping_gives_a_certified_design_that_settles_soon(values, seconds):
    found = design(values, damping=0.6)
    matrices = buck_matrices(*values)
    assert_theorem_holds(*matrices, found.gains, found.storage, found.control_cost, 0.0)
    poles = np.linalg.eigvals(matrices[0] + matrices[1] @ found.gains)
    assert (-poles.real / abs(poles)).min() >= 0.6
    assert settling(values, found.gains) < seconds
    assert found.certified and found.retune(found.control_cost / 2).certified


@pytest.mark.parametrize("values", [A, (*A[:4], 0.2), (*A[:4], 0.05)])
def test_damping_respects_the_decay_rate_and_the_sample_rate(values):
    found = design(values, damping=0.7, decay_rate=8.0, sample_rate=5e3)
    matrices = buck_matrices(*values)
    assert_theorem_holds(*matrices, found.gains, found.storage, found.control_cost, 8.0)
    poles = np.log(sampled_growth(values, found.gains[0], 5e3) + 0j)
    assert found.to_dict()["damping"] == pytest.approx((-poles.real / abs(poles)).min())
    assert found.to_dict()["damping"] >= 0.7
    assert found.certified == (admittance(values, found).real.min() > 0)


def test_the_damping_in_an_error_works():
    with pytest.raises(mpdc.DesignError, match="out of reach; with sample_rate = 1 kHz") as caught:
        design(damping=0.9, sample_rate=1e3)
    reach = float(re.search(r"allows up to (\S+)\.", str(caught.value))[1])
    assert design(damping=reach, sample_rate=1e3).to_dict()["damping"] >= reach
    with pytest.raises(mpdc.DesignError):
        design(damping=1.1 * reach, sample_rate=1e3)


def test_only_a_default_that_rings_gets_a_warning():
    ringing = (*B[:4], 0.02)
    (text,) = warnings_of(ringing)
    assert "set damping = 0.6" in text
    assert warnings_of(ringing, damping=0.6) == warnings_of(B) == []


def test_other_controllers_ignore_the_keys_that_they_do_not_use():
    keys = {"decay_rate": 1e9, "bandwidth": 1e9, "damping": 0.6, "gains": [0, 0, 0]}
    for controller in ("pi", "external"):
        assert design(controller=controller, **keys) is design(controller=controller)
        assert "does not use gains or decay_rate" in warnings_of(controller=controller, **keys)[-1]
    assert design(voltage_bandwidth=5.0, setpoint=12.0) is design()
    external = design((*A[:4], 0.0), controller="external", sample_rate=1e3)
    assert not (external.gains.any() or external.passive or external.sample_rate)


def test_a_boost_has_the_gains_of_its_buck_and_no_theorem():
    boost = design(converter="boost", source_voltage=24.0)
    np.testing.assert_array_equal(boost.gains, design((4 * A[0], 4 * A[1], *A[2:])).gains)
    assert not (boost.passive or boost.certified or boost.retune(0.1).certified)


def test_every_kind_of_source_has_the_same_keys():
    plant, drive, port, sensor = buck_matrices(*A)
    two_inputs = control.LinearNode(plant, np.hstack([drive, drive]), port, sensor)
    two_ports = control.LinearNode(*(np.kron(np.eye(2), m) for m in (plant, drive, port, sensor)))
    designs = [design(controller=name) for name in ("passive", "pi", "external")]
    designs += [control.synthesise(node) for node in (two_inputs, two_ports)]
    plain = [json.loads(json.dumps(each.to_dict(), allow_nan=False)) for each in designs]
    without_design = DesignSummary().with_impedance(designs[0].impedance).to_dict()
    assert all(each.keys() == without_design.keys() for each in plain)
    assert [each["window"] is not None for each in plain] == [True, False, False, True, False]
    assert all("<table" in each._repr_html_() for each in designs)
    again = Impedance.from_dict(plain[1]["impedance"])
    assert 1 / again.response(OMEGA[::600]) == pytest.approx(
        admittance(A, designs[1], OMEGA[::600])
    )
