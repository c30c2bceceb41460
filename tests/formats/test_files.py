"""Scenario files as people write them."""

import json
import random
import tomllib
from pathlib import Path

import jsonschema
import pytest
from grids import dgu, event, feeder, grid, line, load, paper, random_mesh, ring

import mosaik_passive_dc as mpdc
from mosaik_passive_dc.formats import scenario_file, text_file
from mosaik_passive_dc.formats.toml_text import toml_text
from mosaik_passive_dc.model.checks import validation
from mosaik_passive_dc.model.columns import select
from mosaik_passive_dc.model.schema import json_schema
from mosaik_passive_dc.model.units import to_si

PAPER = scenario_file.example_text("paper")


def read(folder, data):
    (folder / "grid.toml").write_bytes(data if isinstance(data, bytes) else data.encode())
    return mpdc.load_scenario(folder / "grid.toml")


@pytest.mark.parametrize(
    ("text", "unit", "value"),
    [
        ("1.8 mH", "H", 1.8e-3),
        ("70µF", "F", 70e-6),
        ("70 μF", "F", 70e-6),
        ("70 uF", "F", 70e-6),
        ("50 mOhm", "ohm", 0.05),
        ("0.2 Ω", "ohm", 0.2),
        ("2 k\u2126", "ohm", 2000.0),
        ("10 ms", "s", 0.01),
        ("10 mS", "S", 0.01),
        ("1.5 h", "s", 5400.0),
        ("−3\u202fkW", "W", -3000.0),
        ("8 1/s", "1/s", 8.0),
        ("8/s", "1/s", 8.0),
        ("100 rad/s", "rad/s", 100.0),
        ("2 mV*s", "V*s", 0.002),
        ("20 %", "", 0.2),
        (" 1e-3 ", "V", 1e-3),
    ],
)
def test_values_with_units_are_exact(text, unit, value):
    assert to_si(text, unit) == value


@pytest.mark.parametrize(
    ("text", "unit", "reason"),
    [
        ("1.8 mF", "H", "wrong dimension"),
        ("10 ms", "S", "wrong dimension"),
        ("1,8 mH", "H", "decimal point"),
        ("1 000 V", "V", "not a number with a unit"),
        ("4k7", "ohm", "not a number with a unit"),
        ("70 uf", "F", "unknown unit 'uf'"),
        ("16 Hz", "rad/s", "2π"),
        ("9**9**9", "V", "not a number with a unit"),
        ("1e999 V", "V", "not finite"),
        (True, "V", "not a number"),
    ],
)
def test_what_could_be_misread_is_refused(text, unit, reason):
    with pytest.raises(ValueError, match=reason):
        to_si(text, unit)


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32", "cp1252"]
)
def test_encodings_and_line_ends(tmp_path, encoding, ending):
    text = PAPER.replace("70e-6", '"70 µF"  # Größe').replace("\n", ending)
    scenario = read(tmp_path, text.encode(encoding))
    assert scenario.to_dict() == mpdc.load_example("paper").to_dict()
    assert not scenario.warnings


def test_a_code_page_is_never_guessed_silently(tmp_path):
    text = PAPER.replace("load4", "Нагрузка")
    assert "read as Windows-1252" in read(tmp_path, text.encode("cp1251")).warnings[0]
    declared = read(tmp_path, ("# encoding: cp1251\n" + text).encode("cp1251"))
    assert declared.loads[0].name == "Нагрузка" and not declared.warnings


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (PAPER.replace("load4", "表").encode("cp932"), "read as Windows-1252"),
        (PAPER.replace("0.2", '"0.2 Ω"').encode("gbk"), "read as Windows-1252"),
        (f"```toml\n{PAPER}```".encode(), "remove the Markdown fences"),
        (f'format = "1"\n{PAPER}'.encode(), "format = '1' must be 1"),
    ],
    ids=["cp932", "gbk", "fenced", "format"],
)
def test_a_refusal_names_the_real_cause(tmp_path, data, cause):
    with pytest.raises(mpdc.InputError, match=cause):
        read(tmp_path, data)


def test_every_mistake_is_reported_at_once():
    tables = paper()
    tables["simulation"].update(step=1e-12, record=["bus1.V"], start="cold")
    tables["dgu"][0]["inductanse"] = tables["dgu"][0].pop("inductance")
    tables["dgu"][1].update(capacitance=-1, setpoint=float("nan"), gains=[1, 2])
    tables["dgu"][2]["name"] = "dgu1"
    tables["load"][0]["capacitance"] = "70 uH"
    tables["line"][0].update(name="bus4", to_bus="bus1")
    tables["event"][0]["target"] = "lod4"
    tables["event"][1].update(time=9.0, closed=True)
    tables["event"] += [event(3.0, "line53", closed=False), event(1.0, "load5")]
    tables["lines"] = []
    with pytest.raises(mpdc.InputError) as caught:
        mpdc.scenario_from_dict(tables)
    expected = [
        "simulation: start = 'cold' must be 'steady' or 'zero'.",
        "dgu1: inductance is missing; add it.",
        "dgu1: unknown key 'inductanse'; did you mean 'inductance'?",
        "dgu2: capacitance = -1 must be above 0.",
        "dgu2: setpoint = nan is not finite",
        "dgu2: gains = [1, 2] has too few entries.",
        "load4: capacitance = '70 uH' has the wrong dimension; give a number in F",
        "bus4: from_bus and to_bus are both 'bus1'",
        "scenario: unknown key 'lines'; did you mean 'line'?",
        "dgu1: duplicate name",
        "bus4: duplicate name, used by a bus and a line",
        "simulation: step = 1e-12 is shorter than one tick",
        "event 1 (lod4): target = 'lod4' is no DGU, load or line; did you mean 'load4'?",
        "event 2 (load5): time = 9 is after the end",
        "event 2 (load5): a load has no closed to change",
        "event 4 (line53): event 3 sets another closed at the same time",
        "event 5 (load5): changes nothing",
        "simulation: record = 'bus1.V' matches no column; did you mean 'bus1.V[V]'?",
    ]
    lines = str(caught.value).splitlines()
    assert len(lines) == len(expected)
    assert [start for start in expected if not any(text.startswith(start) for text in lines)] == []


@pytest.mark.parametrize(
    ("secondary", "more", "message"),
    [
        ({"links": [["dgu1", "dgu9"]]}, {}, "links names 'dgu9', which is no DGU"),
        ({"links": [["dgu1", "dgu1"]]}, {}, "joins 'dgu1' to itself"),
        ({"kind": "central", "links": []}, {}, 'links needs kind = "consensus"'),
        ({"loss": 20}, {}, "loss = 20 must be at most 1"),
        (
            {},
            {"event": [event(1.0, "secondary", up=False, link=["dgu1", "dgu3"])]},
            "is not one of the links",
        ),
        (
            {},
            {"dgu": [dgu("dgu1", "bus1", rating=1), dgu("dgu2", "bus2")]},
            "dgu2: rating is missing",
        ),
    ],
)
def test_mistakes_in_secondary_control(secondary, more, message):
    with pytest.raises(mpdc.InputError, match=message):
        mpdc.scenario_from_dict(
            {**paper(), **more, "secondary": {"kind": "consensus", "period": 0.1, **secondary}}
        )


def test_no_wrong_value_anywhere_causes_a_crash():
    dice = random.Random(0)
    junk = [
        None,
        "",
        "x",
        "\n",
        [],
        [[]],
        ["x", 1],
        {},
        {"a": 1},
        [{}],
        True,
        -1,
        0,
        1e400,
        10**400,
        1e-300,
    ]
    refused = 0
    for _ in range(400):
        tables = mpdc.load_example("sharing").to_dict()
        tables["simulation"]["record"], tables["secondary"]["links"] = ["*"], [["dgu1", "dgu2"]]
        place = dice.choice(
            [tables, tables["simulation"], tables["secondary"], tables["dgu"]]
            + [tables[k][0] for k in ("dgu", "load", "line", "event")]
        )
        place[dice.choice(range(3) if isinstance(place, list) else list(place))] = dice.choice(junk)
        try:
            mpdc.scenario_from_dict(tables)
        except mpdc.InputError:
            refused += 1
    assert 300 < refused < 400


@pytest.mark.parametrize(
    ("old", "new", "hint"),
    [
        ("1.8e-3", "1.8 mH", 'in quotes, as in "1.8 mH"'),
        ("= 0.2", "= 0,2", "decimal point"),
        ('"dgu1"', "“dgu1”", "straight quotes"),
        ("= false", "= False", "lower case"),
        ("= 0.2", "= .2", "a digit on both sides"),
        ("[[load]]", "[load]", "double brackets"),
    ],
)
def test_syntax_errors_name_the_line_and_the_remedy(tmp_path, old, new, hint):
    with pytest.raises(mpdc.InputError, match=rf"at line \d+.*{hint}"):
        read(tmp_path, PAPER.replace(old, new))


def test_a_bus_that_looks_like_a_typo_gets_a_warning():
    def warnings(bus):
        tables = paper()
        tables["load"][0]["bus"] = bus
        return " ".join(mpdc.scenario_from_dict(tables).warnings)

    assert "'Bus4'" in warnings("Bus4")
    assert "load4: nothing else is on bus 'bsu4'; is it a typo for 'bus4'?" in warnings("bsu4")
    islands = grid([dgu("dgu1", "bus1"), dgu("dgu2", "bus2")], [load("load1", "bus1")])
    for tables in (paper(), ring(12), random_mesh(0), islands):
        assert not mpdc.scenario_from_dict(tables).warnings


def test_limits_are_stated(tmp_path, monkeypatch):
    with pytest.raises(mpdc.InputError, match="the limit is 100,000,000"):
        mpdc.scenario_from_dict(feeder(duration=3600.0, step=1e-6))
    with pytest.raises(mpdc.InputError, match="the limit is 500,000"):
        mpdc.scenario_from_dict({"line": [line("x", "a", "b")] * (validation.MAX_ELEMENTS + 1)})
    with pytest.raises(mpdc.InputError, match="format = 2 is unknown to this version"):
        mpdc.scenario_from_dict({**paper(), "format": 2})
    monkeypatch.setattr(text_file, "MAX_FILE_SIZE", 2**20)
    with pytest.raises(mpdc.InputError, match="larger than 1 MiB"):
        read(tmp_path, PAPER + "#" * 2**20)


def test_only_the_star_is_special_in_patterns():
    texts = ["a.V[V]", "aXV[V]", "a.VV", "ab.I[A]", "aa"]
    assert select(["a.V[V]"], texts) == ["a.V[V]"]
    assert select(["*.*[*]"], texts) == ["a.V[V]", "ab.I[A]"]
    assert select(["aa*a", "?*"], texts) == []


@pytest.mark.parametrize("name", scenario_file.example_names())
def test_examples_fit_the_schema_and_survive_being_written(name):
    tables, scenario = tomllib.loads(scenario_file.example_text(name)), mpdc.load_example(name)
    jsonschema.validate(tables, json_schema())
    assert mpdc.scenario_from_dict(tomllib.loads(toml_text(scenario.to_dict()))) == scenario


@pytest.mark.parametrize(("key", "value"), [("inductanse", 1), ("inductance", -1), ("name", 3)])
def test_the_schema_rejects_mistakes(key, value):
    tables = paper()
    tables["dgu"][0]["capacitance"] = "2.2 mF"
    jsonschema.validate(tables, json_schema())
    tables["dgu"][0][key] = value
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate(tables, json_schema())


def test_the_published_schema_is_current():
    published = Path(__file__).parents[2] / "docs" / "scenario.schema.json"
    assert json.loads(published.read_text(encoding="utf-8")) == json_schema()
