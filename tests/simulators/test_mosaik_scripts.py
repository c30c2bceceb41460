"""The simulators in a user's own world."""

import json
import math

import numpy as np
import pytest
from grids import FILTER, event, feeder, paper, ring, run
from partners import feed, new_world, probe, wire_feeder
from reference import buck_matrices, trajectory

import mosaik_passive_dc as mpdc


def assert_follows(seen, tables, gains, resolution=1e-6):
    """Every output, also at a look-ahead tick, is the value at its own time."""
    times = np.array(list(seen)) / round(1 / resolution)
    exact = trajectory(tables, gains, times)
    for column in exact.keys() & seen[0].keys():
        values = [row[column] for row in seen.values()]
        np.testing.assert_allclose(values, exact[column], atol=1e-3 if "V" in column else 2e-2)


@pytest.mark.filterwarnings("ignore:.* s late")
@pytest.mark.parametrize("cache", [True, False])
def test_inputs_act_at_the_next_boundary_and_are_followed_exactly(cache):
    with new_world(cache=cache) as world:
        made = wire_feeder(world)
        feed(world, made["load1"], "G_load[S]", {0: 0.2, 50_000: 0.3})
        feed(world, made["dgu1"], "V_set[V]", {0: 48.0, 260_000: 52.0})
        feed(world, made["dgu1"], "control_cost", {0: 1.55, 301_000: 0.3})
        feed(world, made["line1"], "closed", {0: "True", 500_000: "False", 550_000: 1})
        seen = probe(
            world,
            (made["a"], "V[V]"),
            (made["b"], "V[V]"),
            (made["line1"], "I[A]"),
            (made["dgu1"], "V[V]", "I_out[A]"),
        )
        world.run(until=700_001, print_progress=False)
    retuned = min(tick for tick in seen if tick >= 301_000)
    changes = [
        event(0.05, "load1", conductance=0.3),
        event(0.3, "dgu1", setpoint=52.0),
        event(retuned / 1e6, "dgu1", control_cost=0.3),
        event(0.5, "line1", closed=False),
        event(0.55, "line1", closed=True),
    ]
    assert_follows(
        seen, feeder(changes, conductance=0.2), {"dgu1": made["dgu1"].extra_info["design"]}
    )
    assert set(range(0, 700_001, 50_000)) <= set(seen)
    for row in seen.values():
        assert {type(value) for value in row.values()} == {float}
        assert row["dgu1.V[V]"] == pytest.approx(row["a.V[V]"], abs=1e-9)
        assert row["dgu1.I_out[A]"] == pytest.approx(row["line1.I[A]"], abs=0.05)


def test_generation_is_summed_at_a_bus():
    with new_world() as world:
        made = wire_feeder(world)
        for attribute, value in (
            ("P_gen[W]", 60.0),
            ("P_gen[W]", 40),
            ("I_gen[A]", 1.0),
            ("I_gen[A]", 0.5),
        ):
            feed(world, made["b"], attribute, {0: value})
        seen = probe(world, (made["b"], "V[V]"), (made["line1"], "I[A]"), (made["load1"], "P[W]"))
        world.run(until=100_000, print_progress=False)
    for row in seen.values():
        v = row["b.V[V]"]
        assert row["line1.I[A]"] + 100 / v + 1.5 == pytest.approx(0.1 * v)
        assert row["load1.P[W]"] == pytest.approx(0.1 * v**2)


def test_only_port_models_in_plain_json_cross_between_simulators(monkeypatch):
    crossing, step = [], mpdc.NetworkSimulator.step
    monkeypatch.setattr(
        mpdc.NetworkSimulator,
        "step",
        lambda self, time, inputs, max_advance: (
            crossing.append(json.dumps(inputs, allow_nan=False))
            or step(self, time, inputs, max_advance)
        ),
    )
    run(feeder([event(0.1, "dgu1", setpoint=50.0)], {"source_voltage": 100.0}))
    assert len(crossing) > 10
    for word in ("gains", "inductance", "capacitance", "storage", "state", "0.0018", "0.0022"):
        assert f'"{word}"' not in "".join(crossing) and f" {word}," not in "".join(crossing)


@pytest.mark.parametrize("tables", [paper(), ring(12)])
def test_build_gives_the_results_of_run(tables):
    tables["simulation"]["time_resolution"] = 1e-6
    results, scenario = run(tables), mpdc.scenario_from_dict(tables)
    with new_world() as world:
        entities = mpdc.build(world, scenario)
        seen = probe(world, (entities["dgu1"], "U[V]"), (entities[scenario.buses[1]], "V[V]"))
        world.run(until=round(scenario.simulation.duration * 1e6) + 1, print_progress=False)
    assert len(entities) == len(scenario.buses) + sum(
        len(tables[k]) for k in ("dgu", "load", "line")
    )
    sims = {entities[each.name].sid for each in scenario.dgus}
    assert len(sims) == (3 if len(scenario.dgus) == 3 else 1)
    rows = {round(t * 1e6): k for k, t in enumerate(results.time) if t == round(t * 1e6) / 1e6}
    assert len(rows.keys() & seen.keys()) > 30
    for tick in rows.keys() & seen.keys():
        for column, value in seen[tick].items():
            assert value == pytest.approx(results[column][rows[tick]], abs=1e-9)


def test_one_instance_holds_many_dgus_and_a_matrix_node_runs_beside_them():
    A, Bu, B, C = (matrix.tolist() for matrix in buck_matrices(*FILTER.values()))
    tables = feeder([event(0.05, "load1", conductance=0.3)])
    tables["dgu"] += [
        {**tables["dgu"][0], "name": "dgu2"},
        {**tables["dgu"][0], "name": "node", "bus": "b"},
    ]
    with new_world() as world:
        network, sources = world.start("Network", step_size=50_000), world.start("DGU")
        buses = {name: network.Bus(name=name) for name in "ab"}
        feed(world, network.Load(**tables["load"][0]), "G_load[S]", {0: 0.1, 50_000: 0.3})
        network.Line(**tables["line"][0])
        made = [sources.DGU(name=name, setpoint=48.0, **FILTER) for name in ("dgu1", "dgu2")]
        made.append(sources.Node(name="node", A=A, Bu=Bu, B=B, C=C, E=[0, 0, -1], setpoint=48.0))
        for entity, bus in zip(made, "aab", strict=True):
            mpdc.connect_dgu(world, entity, buses[bus])
        seen = probe(world, *((bus, "V[V]") for bus in buses.values()))
        world.run(until=200_001, print_progress=False)
    assert_follows(seen, tables, {entity.eid: entity.extra_info["design"] for entity in made})


def test_a_resolution_of_one_second_works_and_warns():
    with (
        new_world(1.0) as world,
        pytest.warns(mpdc.GridWarning, match="time_resolution = 1 s is too coarse"),
    ):
        made = wire_feeder(world, step_size=60)
        feed(world, made["load1"], "G_load[S]", {0: 0.1, 120: 0.2})
        seen = probe(world, (made["b"], "V[V]"))
        world.run(until=601, print_progress=False)
    assert seen[180]["b.V[V]"] == pytest.approx(48 / 1.21, abs=1e-6)
    assert len(seen) < 25


@pytest.mark.parametrize(
    ("name", "attribute", "value", "reason"),
    [
        ("load1", "P_load[W]", math.nan, "is not finite"),
        ("load1", "G_load[S]", -1.0, "is negative"),
        ("b", "P_gen[W]", "many", "is not a number"),
        ("b", "I_gen[A]", None, "is not a number"),
        ("line1", "closed", "open", "is neither true nor false"),
        ("line1", "closed", 0.5, "is neither true nor false"),
        ("dgu1", "V_set[V]", [48.0], "is not a number"),
        ("dgu1", "V_set[V]", True, "is not a number"),
        ("dgu1", "control_cost", 0.0, "is not positive"),
    ],
)
def test_a_bad_input_names_its_source(name, attribute, value, reason):
    with new_world() as world:
        feed(world, wire_feeder(world)[name], attribute, {0: 1.0, 50_000: value})
        with pytest.raises(mpdc.InputError) as caught:
            world.run(until=100_001, print_progress=False)
    assert f"{name}, at t = 0.05 s: {attribute} = {value!r} from Feed-0.feed {reason}" in str(
        caught.value
    )


def extra_dgu(world, name="dgu2"):
    return world.start("DGU").DGU(name=name, setpoint=48.0, **FILTER)


MISTAKES = {
    "dgu2: a DGU must be connected to exactly one bus": lambda w, m: extra_dgu(w),
    "dgu1: duplicate name, or a DGU connected to two": lambda w, m: mpdc.connect_dgu(
        w, m["dgu1"], m["b"]
    ),
    "dgu1: duplicate name": lambda w, m: mpdc.connect_dgu(w, extra_dgu(w, "dgu1"), m["b"]),
    "dgu is the Bus a; pass a DGU": lambda w, m: mpdc.connect_dgu(w, m["a"], m["dgu1"]),
    "bus is the Load load1; pass a Bus": lambda w, m: mpdc.connect_dgu(w, extra_dgu(w), m["load1"]),
    "closed comes from Feed-0.feed and Feed-1.feed": lambda w, m: [
        feed(w, m["line1"], "closed", {0: k}) for k in (0, 1)
    ],
    r"V\[V\], which is an output": lambda w, m: feed(w, m["a"], "V[V]", {0: 1.0}),
    "closed is an input": lambda w, m: probe(w, (m["line1"], "closed")),
    "step_size = 0.01 must be a whole number of ticks": lambda w, m: w.start(
        "Network", step_size=0.01
    ),
    "unknown key 'tolerence'; did you mean 'tolerance'": lambda w, m: w.start(
        "Network", step_size=1, tolerence=1
    ),
    "Network-1: no DGU feeds it": lambda w, m: w.start("Network", step_size=1).Bus(name="c"),
    "x: bus = 'c' was never created": lambda w, m: w.start("Network", step_size=1).Load(
        name="x", bus="c"
    ),
    "x: inductance = -1 must be above 0": lambda w, m: w.start("DGU").DGU(
        name="x", setpoint=1, **{**FILTER, "inductance": -1}
    ),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_wiring_mistakes_get_a_clear_error(message):
    with new_world() as world, pytest.raises(mpdc.InputError, match=message):
        MISTAKES[message](world, wire_feeder(world))
        world.run(until=100_000, print_progress=False)
