"""The types that summaries are read into."""

import json
from pathlib import Path

from mosaik_passive_dc.control.design_summary import (
    DesignSummary,
    designs_from_dicts,
    designs_to_dicts,
)
from mosaik_passive_dc.results.run_summary import RunSummary


def stored(release):
    path = Path(__file__).parents[1] / "formats" / release / "results" / "summary.json"
    return json.loads(path.read_bytes())


def test_a_design_is_written_as_the_release_wrote_it():
    designs = stored("1-c1e1790")["dgus"]
    assert json.dumps(designs_to_dicts(designs_from_dicts(designs))) == json.dumps(designs)


def test_a_design_of_the_first_release_keeps_what_it_had():
    plain = stored("1")["dgus"]["east"]
    design = DesignSummary.from_dict(plain)
    assert design.to_dict().items() >= plain.items()
    assert design.impedance is None and not design.window_is_known


def test_equal_designs_are_read_once():
    plain = stored("1-c1e1790")["dgus"]["mains"]
    other = plain | {"impedance": plain["impedance"] | {"feed": 1.0}}
    read = designs_from_dicts({"a": plain, "b": other, "c": dict(plain)})
    assert read["a"] is read["c"] and read["a"] != read["b"]
    assert len({read["a"], DesignSummary.from_dict(plain)}) == 1


def test_a_summary_of_the_first_release_is_read_with_its_grid():
    saturated = {"east": {"duration": 1.0, "intervals": [[0.0, 1.0]]}}
    run = RunSummary.from_dict(stored("1") | {"saturation": saturated})
    assert run.limits == {"east": {"source_voltage": saturated["east"]}}
    assert run.events[0]["settling_band"] == 0.01 and run.voltage_range is None
    assert [(dgu.name, dgu.bus, dgu.rating) for dgu in run.grid.dgus] == [
        ("east", "Süd", 10.0),
        ("west", "Nord", 5.0),
    ]
    assert run.grid.lines == [("cable", "Süd", "Nord", True)] and run.grid.starts_in_motion
    assert run.grid.secondary.period == 0.02 and run.designs["east"].control_cost == 1.0
