"""Secondary control over imperfect links."""

import numpy as np
import pytest
from grids import SIX_LINKS, SIX_VOLTAGES, at, dgu, event, grid, line, load, run, six_dgus
from partners import feed, new_world, probe

import mosaik_passive_dc as mpdc
from mosaik_passive_dc.model.neighbours import nearest_dgus

LOSSY = {"kind": "consensus", "period": 0.02, "delay": 0.04, "loss": 0.2}


def shared(tables, periods, **secondary):
    period = secondary.setdefault("period", 0.02)
    tables["secondary"] = secondary
    tables["simulation"].update(duration=round(periods * period, 9), step=period, group_size=100)
    return tables


def assert_shares(results, tables, names=None, time=None):
    """Equal current per rating, and no weighted mean voltage error."""
    dgus = [each for each in tables["dgu"] if names is None or each["name"] in names]
    time = time or results.time[-1]
    ratings = np.array([each["rating"] for each in dgus])
    shares = np.array([at(results, f"{each['name']}.I_filter[A]", time) for each in dgus]) / ratings
    errors = [at(results, f"{each['name']}.V[V]", time) - each["setpoint"] for each in dgus]
    assert shares == pytest.approx(shares.mean(), rel=0.01)
    assert abs(np.average(errors, weights=ratings)) < 2e-4 * dgus[0]["setpoint"]


@pytest.mark.parametrize(
    ("periods", "secondary"),
    [
        (150, {"kind": "central"}),
        (300, {"kind": "consensus", "links": SIX_LINKS}),
        pytest.param(400, {"kind": "central", "delay": 0.04, "loss": 0.2}, marks=pytest.mark.slow),
        *(
            pytest.param(600, {**LOSSY, "links": SIX_LINKS, "seed": k}, marks=pytest.mark.slow)
            for k in range(4)
        ),
    ],
)
def test_the_six_dgus_reach_their_published_voltages(periods, secondary):
    results = run(shared(six_dgus(), periods, **secondary))
    assert [results[f"bus{k}.V[V]"][-1] for k in range(1, 7)] == pytest.approx(
        SIX_VOLTAGES, abs=0.01
    )
    assert results["dgu2.I_filter[A]"][-1] / 1.08 == pytest.approx(4.8671, abs=0.02)


def star(volts=48.0, amperes=5.0, ratings=(2, 1, 1), **converter):
    """Three DGUs around one load, with impedances in proportion to the grid's size."""
    ohms = volts / amperes / 10
    parts = {"resistance": 0.2 * ohms, "inductance": 1.8e-3 * ohms, "capacitance": 2.2e-3 / ohms}
    parts.update({"conductance": 0.0, "virtual_resistance": ohms, "setpoint": volts, **converter})
    return grid(
        [dgu(f"dgu{k}", f"bus{k}", rating=r * amperes, **parts) for k, r in enumerate(ratings, 1)],
        [load("load4", "bus4", capacitance=5e-4 / ohms, conductance=0.3 / ohms)],
        [line(f"line{k}", f"bus{k}", "bus4", 0.05 * k * ohms, 1e-5 * ohms) for k in (1, 2, 3)],
    )


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["central", "consensus"])
@pytest.mark.parametrize(
    "tables",
    [
        star(48.0, 1.0),
        star(380.0, 300.0),
        star(380.0, 2.0, ratings=(1, 10, 3)),
        star(virtual_resistance=0.03),
        star(virtual_resistance=8.0),
    ],
)
def test_default_gains_suit_any_size(kind, tables):
    assert_shares(run(shared(tables, 200, kind=kind)), tables)


@pytest.mark.parametrize("kind", ["central", "consensus"])
@pytest.mark.slow
def test_default_gains_suit_a_dgu_slower_than_the_period(kind):
    tables = shared(star(bandwidth=7.0), 400, kind=kind, delay=0.04)
    assert_shares(run(tables), tables)


@pytest.mark.parametrize("secondary", [LOSSY, {"kind": "central"}])
@pytest.mark.slow
def test_an_unplugged_dgu_settles_alone_and_rejoins(secondary):
    tables = shared(star(), 450, **secondary)
    tables["load"].append(load("load3", "bus3", conductance=0.02))
    tables["event"] = [event(2.01, "line3", closed=False), event(6.0, "line3", closed=True)]
    results = run(tables)
    assert_shares(results, tables, ["dgu1", "dgu2"], 6.0)
    assert_shares(results, tables, ["dgu3"], 6.0)
    assert_shares(results, tables)
    assert np.abs(results["bus3.V[V]"] - 48).max() < 7


def test_the_same_seed_gives_the_same_results():
    first, again, other = (run(shared(star(), 25, **LOSSY, seed=seed)) for seed in (5, 5, 6))
    for column in first:
        np.testing.assert_array_equal(first[column], again[column])
    assert abs(first["bus1.V[V]"][-1] - other["bus1.V[V]"][-1]) > 1e-5


@pytest.mark.parametrize("kind", ["central", "consensus"])
@pytest.mark.slow
def test_an_outage_or_a_saturated_dgu_causes_no_wind_up(kind):
    tables = shared(star(), 400, kind=kind)
    tables["dgu"][2]["source_voltage"] = 50.0
    tables["event"] = [
        event(0.0, "secondary", up=False),
        event(1.5, "secondary", up=True),
        event(2.0, "load4", conductance=1.0),
        event(5.0, "load4", conductance=0.3),
    ]
    results = run(tables)
    assert (
        abs(at(results, "dgu1.I_filter[A]", 1.5) / at(results, "dgu2.I_filter[A]", 1.5) - 2) > 0.1
    )
    assert results["bus4.V[V]"][results.time < 2].max() < 51
    assert 2.5 < results.summary["saturation"]["dgu3"]["duration"] < 3.5
    assert_shares(results, tables)


def test_one_link_can_fail_and_a_setpoint_event_moves_the_goal():
    tables = shared(star(), 200, kind="consensus")
    tables["event"] = [
        event(0.0, "secondary", link=["dgu3", "dgu1"], up=False),
        event(1.005, "dgu1", setpoint=50.0),
    ]
    results = run(tables)
    rise = results["bus1.V[V]"][(results.time > 1.005) & (results.time <= 1.02)] - at(
        results, "bus1.V[V]", 1.005
    )
    assert rise.min() > -1e-3 and rise.max() > 0.3
    tables["dgu"][0]["setpoint"] = 50.0
    assert_shares(results, tables)


def test_users_set_the_gains():
    results = run(shared(star(), 20, kind="consensus", voltage_gain=0.0, sharing_gain=0.0))
    assert np.ptp(results["bus4.V[V]"]) < 1e-9


def test_default_links_join_the_nearest_dgus():
    pairs = nearest_dgus(mpdc.load_example("paper"))
    assert pairs == [("dgu1", "dgu2"), ("dgu2", "dgu3")]


def test_a_link_delays_loses_and_fails():
    with new_world(1.0) as world:
        links = world.start("Link", step_size=1)
        late = links.Link(name="late", delay=3.0, initial=-1.0)
        lossy = links.Link(name="lossy", loss=0.25, seed=1, initial=-1.0)
        for link in (late, lossy):
            feed(world, link, "sent", {tick: float(tick) for tick in range(400)})
        feed(world, late, "up", {0: True, 10: False, 20: True})
        seen = probe(world, (late, "delivered"), (lossy, "delivered"))
        world.run(until=400, print_progress=False)
    delivered = [seen[tick]["late.delivered"] for tick in (2, 3, 9, 10, 22, 23)]
    assert delivered == [-1, 0, 6, 6, 6, 20]
    assert np.mean([row["lossy.delivered"] != tick for tick, row in seen.items()]) == pytest.approx(
        0.25, abs=0.06
    )
