"""Users' own converters."""

import math
import runpy
from pathlib import Path

import numpy as np
import own_sources
import pytest
from grids import FILTER, PAPER_GAINS, event, feeder, run
from own_sources import C, Droop, L, Saturating, two_buses, two_buses_exactly
from partners import feed, new_world, probe
from reference import buck_matrices, trajectory
from scipy.integrate import simpson
from scipy.optimize import brentq

import mosaik_passive_dc as mpdc
from mosaik_passive_dc.control import NonlinearNode

slow = pytest.mark.slow


def bent(**methods):
    return type("Bent", (Droop,), methods)()


def with_slopes(change):
    """Droop, with `change(slopes, x, setpoint)` as its derivative."""
    return bent(derivative=lambda own, x, i, v: change(Droop.derivative(own, x, i, v), x, v))


@pytest.mark.parametrize(
    "kind",
    [
        pytest.param("Saturating", marks=slow),
        "Clipped",
        *(pytest.param(kind, marks=slow) for kind in ("OneWay", "DeadBand", "Stiff", "Ceramic")),
        pytest.param("WithJacobian", marks=slow),
    ],
)
def test_a_plug_in_is_within_2_mv_of_a_tight_integration(kind):
    first, second = Saturating(), getattr(own_sources, kind)()
    results = run(two_buses(), sources={"dgu1": first, "dgu2": second})
    found = np.array([results["a.V[V]"], results["b.V[V]"]])
    assert np.abs(found - two_buses_exactly(first, second, results)).max() < 2e-3
    assert np.ptp(found[:, results.time <= 0.1], axis=1).max() < 1e-7, "it starts at rest"
    assert results.summary["steps"] < 700 and results.warnings == []
    assert getattr(second, "calls", 1) > 0


class Paper(mpdc.Source):
    """The paper's DGU, written out."""

    states = ("i", "v", "zeta")

    def __init__(self, gains=PAPER_GAINS):
        A, Bu, self.B, _ = buck_matrices(*FILTER.values())
        self.closed = A + Bu * gains

    def derivative(self, x, i_out, setpoint):
        return self.closed @ x - self.B[:, 0] * i_out - [0, 0, setpoint]

    def voltage(self, x):
        return x[1]

    def guess(self, setpoint):
        return np.zeros(3)


def test_it_gets_what_the_same_dgu_gets_and_that_is_saved(tmp_path):
    tables = feeder([event(0.05, "load1", power=60.0)], {"gains": PAPER_GAINS})
    own, built_in = run(tables, sources={"dgu1": Paper()}), run(tables)
    assert own.summary["stability"] == "window" and not own.certified
    found, expected = (each.summary["dgus"]["dgu1"] for each in (own, built_in))
    assert found["window"] == [pytest.approx(expected["window"][0], rel=1e-4), None]
    assert found["damping"] == pytest.approx(expected["damping"], rel=1e-4)
    assert own.summary["energy"] == pytest.approx(built_in.summary["energy"], rel=1e-5)
    assert own["dgu1.i"][-1] == pytest.approx(built_in["dgu1.I_filter[A]"][-1], abs=1e-3)
    own.save(tmp_path)
    stored = mpdc.load_results(tmp_path)
    assert stored.summary == own.summary and not stored.summary["repeatable"]
    np.testing.assert_allclose(stored["dgu1.zeta"], own["dgu1.zeta"], rtol=1e-12)
    assert "zeta" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_an_unstable_source_is_called_so_though_it_starts_at_rest():
    results = run(feeder(duration=0.05), sources={"dgu1": Paper([0.0, 0.0, -500.0])})
    assert results.summary["stability"] == "unstable" and "unstable" in results.warnings[0]


@slow
@pytest.mark.parametrize("kind", ["consensus", "central"])
def test_secondary_control_shares_by_rating(kind):
    """The sources' droop is half of what the scenario says."""
    tables = two_buses(duration=1.0) | {"secondary": {"kind": kind, "period": 0.02}}
    del tables["event"][1:]
    for each, rating in zip(tables["dgu"], (10.0, 20.0), strict=True):
        each.update(rating=rating, setpoint=48.0)
    results = run(tables, sources={"dgu1": Droop(), "dgu2": Saturating()})
    assert results["dgu2.I_out[A]"][-1] == pytest.approx(2 * results["dgu1.I_out[A]"][-1], rel=0.01)
    assert results["a.V[V]"][-1] == pytest.approx(48.0, abs=0.7)


def test_custom_and_node_with_gains_run_in_a_hand_wired_world():
    A, Bu, B, output = (matrix.tolist() for matrix in buck_matrices(*FILTER.values()))
    tables = feeder([event(0.05, "dgu1", setpoint=50.0)])
    tables["dgu"].append({**tables["dgu"][0], "name": "node", "bus": "b"})
    with new_world() as world:
        network, sources = world.start("Network", step_size=50_000), world.start("DGU")
        network.Load(**tables["load"][0]), network.Line(**tables["line"][0])
        own = sources.Custom(name="dgu1", source=Paper(), setpoint=48.0)
        node = sources.Node(
            name="node", A=A, Bu=Bu, B=B, C=output, E=[0, 0, -1], setpoint=48.0, gains=PAPER_GAINS
        )
        mpdc.connect_dgu(world, own, network.Bus(name="a"))
        mpdc.connect_dgu(world, node, network.Bus(name="b"))
        feed(world, own, "V_set[V]", {0: 48.0, 50_000: 50.0})
        seen = probe(world, (own, "V[V]", "I_out[A]", "P_out[W]", "v", "i"))
        recorder = mpdc.record(world)
        world.run(until=200_001, print_progress=False)
    results, designs = recorder.results(), {n: {"gains": PAPER_GAINS} for n in ("dgu1", "node")}
    exact = trajectory(tables, designs, results.time)
    np.testing.assert_allclose(results["dgu1.v"], exact["a.V[V]"], atol=1e-3)
    assert results.summary["dgus"]["node"]["gains"] == pytest.approx(PAPER_GAINS)
    assert seen[200_000] == pytest.approx({key: results[key][-1] for key in seen[0]})


def test_build_takes_sources_and_says_which_keys_they_leave_unused():
    scenario = mpdc.scenario_from_dict(feeder(source={"max_current": 20.0}))
    with new_world() as world:
        with pytest.warns(mpdc.GridWarning, match="dgu1: max_current = 20 has no effect"):
            entities = mpdc.build(world, scenario, sources={"dgu1": Droop()})
        recorder = mpdc.record(world, entities)
        world.run(until=100_000, print_progress=False)
    assert recorder.results()["dgu1.i"] == pytest.approx(48 / 10.55)


def test_a_state_may_rest_on_the_edge_of_its_domain():
    source = bent(
        states=(*Droop.states, "heat"),
        derivative=lambda own, x, *rest: [
            *Droop.derivative(own, x[:3], *rest),
            -math.pow(x[3], 1.5),
        ],
        guess=lambda _, setpoint: [0, setpoint, 0, 0],
    )
    assert run(feeder(), sources={"dgu1": source})["dgu1.i"] == pytest.approx(48 / 10.55)


def test_a_high_gain_beside_a_limit_does_not_blur_the_linearisation():
    source = bent(
        states=("v",),
        derivative=lambda _, x, i_out, setpoint: (np.clip(1e6 * (setpoint - x), -9, 9) - i_out) / C,
        voltage=lambda _, x: x[0],
        guess=lambda _, setpoint: [setpoint],
    )
    results = run(feeder(duration=0.05), sources={"dgu1": source})
    assert results.summary["dgus"]["dgu1"]["poles"] == [[pytest.approx(-1e6 / C, rel=1e-4), 0]]


FROM_THE_START = {
    r"derivative returned the shape \(2,\), but must return 3": with_slopes(lambda d, *_: d[:2]),
    "derivative returned None": with_slopes(lambda *_: None),
    r"voltage returned the shape \(3,\)": bent(voltage=lambda _, x: x),
    "guess returned NaN": bent(guess=lambda *_: [0, math.nan, 0]),
    "no operating point.*integral does not come to rest": with_slopes(lambda d, *_: [*d[:2], 1.0]),
    "jacobian gives ∂i'/∂integral = 222222 .* slope 666667": bent(
        jacobian=lambda *_: [[-8 / L, -8 / L, 400 / L], [1 / C, 0, 0], [0, -1, 0]]
    ),
    "voltage does not depend on i_out": bent(derivative=lambda _, x, i, v: v - x),
}


@pytest.mark.parametrize("cause", FROM_THE_START)
def test_a_source_that_cannot_start_is_named(cause):
    with pytest.raises(mpdc.InputError, match=cause) as caught:
        run(feeder(), sources={"dgu1": FROM_THE_START[cause]})
    assert "dgu1" in str(caught.value) and "t = 0 s" in str(caught.value)


LATER = {
    "returned the shape": with_slopes(lambda d, x, setpoint: d[: 3 if setpoint == 48 else 2]),
    "returned NaN": bent(clip=lambda _, amperes: amperes if amperes < 8 else math.nan),
    r"raised ZeroDivisionError.* in line \d+ of .*own_sources.py at i =": bent(
        clip=lambda _, amperes: amperes if amperes < 8 else 1 / 0
    ),
}


@pytest.mark.parametrize("cause", LATER)
def test_a_source_that_fails_later_keeps_the_rows(cause):
    with pytest.raises(
        mpdc.RunError, match=rf"dgu1, at t = 0.1\d* s: derivative {cause}"
    ) as caught:
        run(feeder([event(0.1, "dgu1", setpoint=60.0)]), sources={"dgu1": LATER[cause]})
    assert not caught.value.results.complete and caught.value.results.time[-1] >= 0.1


@pytest.mark.parametrize(
    ("text", "tables", "options"),
    [
        ("dgu1: .* cannot go to another process", feeder(), {"processes": True}),
        ("'dgu' is no DGU; did you mean 'dgu1'", feeder(), {"sources": {"dgu": Droop()}}),
        ("dgu1: .* call the class", feeder(), {"sources": {"dgu1": Droop}}),
        ("dgu1: states = ", feeder(), {"sources": {"dgu1": bent(states="ivz")}}),
        ("dgu1: enabled cannot act", feeder([event(0.1, "dgu1", enabled=False)]), {}),
    ],
)
def test_what_cannot_work_is_refused_by_name(text, tables, options):
    with pytest.raises(mpdc.InputError, match=text):
        run(tables, **{"sources": {"dgu1": Droop()}, **options})


def test_the_nonlinear_theorem_storage_falls_and_is_the_cost():
    """After the plug-in of scenarios/saturating_inductors.py, around the new equilibrium."""
    script = runpy.run_path(Path(__file__).parents[2] / "scenarios" / "saturating_inductors.py")
    current, f, gradient, eta = (script[name] for name in ("current", "f", "gradient", "ETA"))
    r, l, c, g, R, K, knee = (script[name] for name in ("r", "l", "c", "g", "R", "K", "KNEE"))
    results = run(script["GRID"], sources=dict.fromkeys(["dgu1", "dgu2"], script["Saturating"]()))
    after = results.time >= 0.1

    # The droop lines give the equilibrium, and u = r i + v the integral there.
    v1, v2, tie = np.linalg.solve([[1.5, 0, 1], [0, 1, -1], [1, -1, -0.05]], [48.0, 48.5, 0])
    dv, dj = results["bus1.V[V]"][after] - v1, results["tie.I[A]"][after] - tie
    storage, cost = 20e-6 * dj**2 / 2, 0.05 * dj**2 + 0.5 * dv**2
    for name, v, output in (("dgu1", v1, 0.5 * v1 + tie), ("dgu2", v2, -tie)):
        i = output + g * v
        flux = brentq(lambda flux, i=i: current(flux) - i, -1, 1, xtol=1e-15)
        weighted = -(2 * R * (r * i + v) + i) / (K * eta[0])
        rest = np.array([flux, v, weighted - eta[:2] @ [flux, v]])
        node = NonlinearNode(
            lambda x, rest=rest: f(rest + x) - f(rest),
            script["Bu"],
            script["B"],
            lambda x: x[1],
            lambda x, rest=rest: gradient(rest + x) - gradient(rest),
            R,
        )
        assert node.check([-0.05, -50, -1], [0.05, 50, 1], samples=30).counterexample is None
        x = np.array([results[f"{name}.{state}"][after] for state in ("flux", "v", "integral")])
        magnetic = [(p**2 / 2 + p**4 / (4 * knee**2)) / l for p in (x[0], flux)]
        away = x.T - rest
        storage += magnetic[0] - magnetic[1] - i * away[:, 0]
        storage += c * away[:, 1] ** 2 / 2 + K * (away @ eta) ** 2 / 2
        cost += [node.state_cost(each) + R * node.control(each)[0] ** 2 for each in away]
        assert 1 + 3 * (x[0].max() / knee) ** 2 > 2, "the inductor saturates"
    assert storage[0] > 0.1 and np.diff(storage).max() < 1e-9 * storage[0]
    assert simpson(cost, x=results.time[after]) == pytest.approx(storage[0], rel=1e-3)
