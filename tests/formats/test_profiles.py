"""Profiles as meters and spreadsheets save them."""

import datetime as dt
import functools
import json
import pickle
import random
import tomllib
import zoneinfo

import numpy as np
import pytest
from grids import event
from profile_site import read_profile, site

import mosaik_passive_dc as mpdc
from mosaik_passive_dc.formats.sheets import sheet
from mosaik_passive_dc.formats.toml_text import toml_text

KILOWATTS = [0.5, 1.25, 1234.5, -2.0]
TIMES, WATTS = [0, 900, 1800, 2700], [500, 1250, 1234500, -2000]
MINUTES = ["00", "15", "30", "45"]


@pytest.fixture
def read(tmp_path):
    return functools.partial(read_profile, tmp_path)


def table(stamps, values=KILOWATTS, header="time,PV [kW]", mark=","):
    return "\n".join([header, *(f"{t}{mark}{v}" for t, v in zip(stamps, values, strict=True))])


def assert_usual(scenario):
    (series,) = scenario.series
    assert (series.times.tolist(), series.values.tolist()) == (TIMES, WATTS)
    assert not scenario.warnings


@pytest.mark.parametrize(
    ("layout", "offset"),
    [
        ("2026-06-21T13:{}:00", ""),
        ("2026-06-21 13:{}", ""),
        ("2026-06-21T13:{}:00.000Z", "+00:00"),
        ("2026-06-21 13:{}:00+02:00", "+02:00"),
        ("2026-06-21 13:{}:00 -0430", "-04:30"),
        ("2026/06/21 13:{} UTC", "+00:00"),
        ("20260621T13{}00", ""),
        ("2026062113{}", ""),
        ("21.06.2026 13:{}", ""),
        ("So, 21.6.26 13:{} Uhr", ""),
        ("21.06.2026 13:{} MESZ", "+02:00"),
        ("21.06.2026 13:{} - 21.06.2026 14:00", ""),
        ("21. Juni 2026 13:{}", ""),
        ("6/21/2026 1:{} PM", ""),
        ("06/21/26 01:{}:00 pm EDT", "-04:00"),
        ("21/06/2026 13:{}", ""),
        ("Jun 21, 2026 1:{} PM", ""),
        ("21-Jun-2026 13:{}", ""),
        ("21.06.2026 13.{} Uhr", ""),
    ],
)
def test_dates(read, layout, offset):
    scenario = read(table([f'"{layout.format(m)}"' for m in MINUTES]))
    assert_usual(scenario)
    assert scenario.simulation.start_date.isoformat() == f"2026-06-21T13:00:00{offset}"


@pytest.mark.parametrize(
    ("header", "stamps"),
    [
        ("t", TIMES),
        ("time [h]", [0, 0.25, 0.5, 0.75]),
        ("hour", [0, 0.25, 0.5, 0.75]),
        ("time_min", [0, 15, 30, 45]),
        ("Zeit in Minuten", [0, 15, 30, 45]),
        ("t / ms", [0, 9e5, 18e5, 27e5]),
        ("time", ["0 s", "15 min", "0.5 h", "2700"]),
        ("time [hh:mm]", [f"0:{m}" for m in MINUTES]),
        ("time [mm:ss]", [f"{m}:00" for m in MINUTES]),
        ("time", [f"12:{m} AM" for m in MINUTES]),
        ("time", [f"0 days 00:{m}:00" for m in MINUTES]),
        ("epoch", [1_782_000_000 + t for t in TIMES]),
        ("epoch", [1_782_000_000_000 + 1000 * t for t in TIMES]),
        (",time", [f"{k},{t}" for k, t in enumerate(TIMES)]),
        ("Date,Time", [f"2026-06-21,00:{m}" for m in MINUTES]),
    ],
)
def test_times(read, header, stamps):
    assert_usual(read(table(stamps, header=f"{header},PV [kW]")))


@pytest.mark.parametrize(
    "header",
    ["PV (kW)", "PV / kW", "PV in kW", "pv_kw", "PV [KW]", "PV (mean, kW)", "kW", "PV kW phase A"],
)
def test_a_unit_in_the_header_counts(read, header):
    assert_usual(read(table(TIMES, header=f"t;{header}", mark=";")))


GERMAN = """Lastgang; Zähler 4711
21.06.2026

Datum;Uhrzeit;Küche;PV;
;;[kW];[kW];
21.06.2026;00:00;1;0,5;
;;;;
21.06.2026;00:15;1;1,25;
21.06.2026;00:30;1;1.234,5;
21.06.2026;00:45;1;−2;
Summe;;4;1.234,25;
"""


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
@pytest.mark.parametrize("mark", ";\t|")
def test_a_german_meter(read, encoding, mark):
    text = GERMAN.replace(";", mark).replace("\n", "\r\n")
    data = text.replace("−", "-" if encoding == "cp1252" else "−").encode(encoding)
    assert_usual(read(data, column="PV"))
    assert read(data, column="Küche [kW]").series[0].values.tolist() == [1000]


def test_other_layouts(read):
    assert_usual(read(table(TIMES, header="t,PV [kW]\ns,-")))
    assert_usual(read(table(TIMES, WATTS, header="").strip()))
    assert_usual(read(table(TIMES, header="t PV[kW]", mark="   ")))
    assert_usual(read("sep=;\n" + table(TIMES, header="t;PV, roof [kW]", mark=";")))
    assert_usual(read(table(TIMES, ["500", "1.25 kW", '"1,234,500"', "-2e3"], "t,PV")))
    assert_usual(read(table(TIMES, [-k for k in KILOWATTS]), scale=-1))
    assert_usual(read(table(TIMES, header="t,PV [%]"), scale=1e5))
    assert_usual(read(table(TIMES, header="t,1"), column="1", unit="kW"))


def berlin(first, count):
    start = dt.datetime.fromisoformat(first)
    zone = zoneinfo.ZoneInfo("Europe/Berlin")
    return [(start + dt.timedelta(minutes=30 * k)).astimezone(zone) for k in range(count)]


@pytest.mark.parametrize("first", ["2026-03-28T22:00Z", "2026-10-24T22:00Z"])
def test_summer_time(read, first):
    dates, span = berlin(first, 12), 6 * 3600.0
    local = table([f"{date:%d.%m.%Y %H:%M}" for date in dates], range(12))
    with pytest.raises(mpdc.InputError, match=r'p.csv, row \d+: .*summer time.*"Europe/Berlin"'):
        read(local, span)
    for scenario in (
        read(local, span, time_zone="Europe/Berlin"),
        read(table(dates, range(12)), span),
    ):
        assert scenario.series[0].times.tolist() == [1800 * k for k in range(12)]
        assert scenario.simulation.start_date == dt.datetime.fromisoformat(first)
    # A start without a zone is the time that the file's clock shows, on either side of the change.
    for k in (1, 10):
        scenario = read(table(dates, range(12)), 3600.0, dates[k].replace(tzinfo=None))
        assert scenario.series[0].values.tolist() == [1000 * k, 1000 * (k + 1)]


def test_the_run_takes_its_part_of_a_longer_profile(read):
    text = table([f"2026-06-21 00:{m}" for m in MINUTES], ["junk", 1, 2, ""])
    (series,) = read(text, 1200.0, "2026-06-21T00:20").series
    assert (series.times.tolist(), series.values.tolist()) == ([0, 600], [1000, 2000])
    (series,) = read(table([f"06:{m}" for m in MINUTES]), 1800.0, "2026-01-01T06:15").series
    assert series.values.tolist() == WATTS[1:3]


DAYS = [f"06/07/2026 00:{m}" for m in MINUTES]
STEADY = [0, 600, 1200, 2400, 3000]


@pytest.mark.parametrize(
    ("text", "message", "remedy"),
    [
        (table(DAYS), "row 2: .*6 July or 7 June; set date_order", {"date_order": "MDY"}),
        (table(TIMES, ["1.234"] * 4, "t;P", ";"), "row 2: .*set decimal", {"decimal": ","}),
        (table(TIMES, ['"1,234"'] * 4), "row 2: .*set decimal", {"decimal": "."}),
        (
            table(STEADY, range(5)),
            'row 5: a gap of 20 min.*max_gap = "20 min"',
            {"max_gap": "20 min"},
        ),
        (table(TIMES, [1, "", 3, 4]), "row 3: .*has no value.*max_gap", {"max_gap": "30 min"}),
        (table(TIMES, [1, 2, 3, "n/a"]), "row 5: .*has no value.*max_gap", {"max_gap": "30 min"}),
        (table(TIMES[:3], [1, 2, 3]), 'row 4: ends at .*max_gap = "30 min"', {"max_gap": "30 min"}),
        (
            table(TIMES, header="t,E [kWh]"),
            'energy.*unit = "W" and scale = 4000[.]',
            {"unit": "W", "scale": 4000},
        ),
        (table(TIMES, header="t,PV [%]"), "set scale to what 100 % are", {"scale": 5e3}),
        (
            table([f"29.03.2026 {clock}" for clock in ("01:30", "01:45", "03:00", "03:15")]),
            "row 4: a gap of 1.25 h.*summer time",
            {"time_zone": "Europe/Berlin"},
        ),
        (table(TIMES, header="t,G [W/m²]"), "set unit", {"unit": "W"}),
        (table(TIMES, header="t,p_mw"), "'mw'.*mega or milli.*set unit", {"unit": "MW"}),
        (table(TIMES, ["1,2"] * 4, "t,a,b"), "row 1: has 2 columns.*a, b", {"column": "b"}),
        (table(TIMES, ["1,5"] * 4), "row 2: has 3 cells.*in quotes", None),
        (table(TIMES, ["0,5", "1,5", "2.5", 3], "t;P", ";"), "row 4: '2.5'.*in one way", None),
        (table([0, 1800, 900, 2700]), "row 4: .*not after '1800' in row 3; sort", None),
        (table([0, 900, 900, 2700]), "row 4: .*remove one", None),
        (table([900, 1800, 2700, 3600]), "row 2: begins at '900', 15 min after time 0", None),
        (table(["x", *TIMES[1:]]), "row 2: 'x' is no time", None),
        (table([0, "", 1800, 2700]), "row 3: the time is empty", None),
        (table([*DAYS[:3], "31/31/2026 00:45"]), "row 5: .*no time like", None),
        (table(TIMES, [1, "10³", 3, 4]), "row 3: '10³'.*power of ten", None),
        (table(TIMES, [1, 1e20, 3, 4]), "row 3: power = .*out of range", None),
        (table(TIMES, header="t,PV [kW]\ns,W"), "row 1: .*keep one unit", None),
        ("time,PV\n", "row 1: no rows follow", None),
        ("\n\n", "is empty", None),
        (b"PK\x03\x04", "is a workbook", None),
    ],
)
def test_a_doubt_names_the_file_the_row_and_a_remedy_that_works(read, text, message, remedy):
    with pytest.raises(mpdc.InputError, match=rf"p\.csv.*{message}"):
        read(text)
    if remedy:
        assert not read(text, **remedy).warnings


@pytest.mark.parametrize(
    ("layout", "step"),
    [("1{}.03.2026", 86400), ("2026-03-11T0{}", 3600), ("3/21/2026 {} PM", 3600)],
)
def test_whole_days_and_hours(read, layout, step):
    (series,) = read(table([layout.format(k) for k in range(1, 5)]), 4 * step).series
    assert series.times.tolist() == [0, step, 2 * step, 3 * step]


@pytest.mark.parametrize("header", ["t,P {kW}", "t,P (kWel)", "t,P [kW_DC]", "t,P,price\n,kW,€"])
def test_rarer_ways_to_state_a_unit(read, header):
    assert_usual(read(table(TIMES, header=header), column="P"))


def test_a_unit_that_may_hide_in_a_name_gets_a_warning(read):
    (warning,) = read(table(TIMES, header="t,PVkW")).warnings
    assert "'PVkW' is read in W; if its 'kW' is a unit" in warning
    assert_usual(read(table(TIMES, header="t,PVkW"), unit="kW"))
    assert not read(table(TIMES, header="t,backwater")).warnings


def test_limits_that_cross_name_their_file(read):
    with pytest.raises(mpdc.InputError, match=r"dgu1: at 2700 s.*max_current comes from .*p\.csv"):
        read(table(TIMES, header="t,I"), target="dgu1", key="max_current")


def test_rows_at_times_of_ones_own_choosing_have_no_gaps(read):
    scenario = read(table([0, 0.1, 0.25, 3600]))
    assert scenario.series[0].times.tolist() == [0, 0.1, 0.25] and not scenario.warnings


def test_values_are_checked_like_an_events(read):
    with pytest.raises(mpdc.InputError, match=r"row 5: conductance = -2\.0 must be at least 0"):
        read(table(TIMES, header="t,G"), key="conductance")
    with pytest.raises(mpdc.InputError, match=r"profile 1 \(home\): a load has no closed"):
        read(table(TIMES), key="closed")
    with pytest.raises(mpdc.InputError, match=r"no column 'PW'; choose from PV"):
        read(table(TIMES, header="t,PV"), column="PW")
    with pytest.raises(
        mpdc.InputError, match=r"dgu1: at 2700 s, min_current = 2 .* max_current = -2"
    ):
        read(table(TIMES, header="t,I"), target="dgu1", key="max_current")
    scenario = read(table(TIMES, ["FALSE", "0", "wahr", "1"], "t,on"), target="cable", key="closed")
    assert scenario.series[0].values.tolist() == [0, 1] and scenario.lines[0].closed is False


def test_an_event_holds_until_the_profile_changes(read):
    events = [event(100.0, "home", power=9.0), event(2700.0, "home", power=8.0)]
    _, _, times, values = read(table(TIMES, [1, 1, 2, 3]), events=events).history("home", "power")
    assert (times.tolist(), values.tolist()) == ([0, 100, 1800, 2700], [1000, 9, 2000, 8])


def test_several_profiles(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "a.csv").write_text(table([f"2026-06-21T00:{m}Z" for m in MINUTES]))
    (tmp_path / "b.csv").write_text(
        table([f"2026-06-21T02:{m}+02:00" for m in MINUTES[1:]], [1, 2, 3])
    )
    profiles = [
        {"target": "home", "key": "power", "file": "a.csv"},
        {"target": "shed", "key": "power", "file": "b.csv"},
    ]
    scenario = mpdc.scenario_from_dict({**site(2700.0), "profile": profiles})
    assert [each.values.tolist() for each in scenario.series] == [WATTS[1:], [1000, 2000, 3000]]
    assert "b.csv, row 2: begins later" in scenario.warnings[0]
    with pytest.raises(mpdc.InputError, match=r"has no zone, and .* have different ones"):
        mpdc.scenario_from_dict({**site(start_date="2026-06-21T00:15"), "profile": profiles})
    with pytest.raises(mpdc.InputError, match="profile 1 sets its power too"):
        mpdc.scenario_from_dict({**site(), "profile": profiles[:1] * 2})


def test_a_scenario_survives_its_dict_in_another_folder(tmp_path, monkeypatch):
    (tmp_path / "site").mkdir()
    (tmp_path / "site" / "p.csv").write_text(GERMAN, encoding="utf-8")
    profile = {"target": "home", "key": "power", "file": "p.csv", "column": "PV"}
    (tmp_path / "site" / "s.toml").write_text(toml_text({**site(), "profile": [profile]}))
    monkeypatch.chdir(tmp_path)
    scenario = mpdc.load_scenario("site/s.toml")
    tables = json.loads(json.dumps(scenario.to_dict()))
    assert (scenario.loads[0].power, tables["load"][0]["power"]) == (500, 7)
    assert tables["simulation"]["start_date"] == "2026-06-21T00:00:00"
    monkeypatch.chdir(tmp_path.parent)
    assert mpdc.scenario_from_dict(tomllib.loads(toml_text(tables))) == scenario
    assert pickle.loads(pickle.dumps(scenario)) == scenario
    tables["profile"][0]["scale"] = 2
    assert mpdc.scenario_from_dict(tables).series[0].values.tolist() == [2 * w for w in WATTS]
    (tmp_path / "site" / "p.csv").unlink()
    stored = mpdc.Scenario.model_validate(tables)
    with pytest.raises(mpdc.InputError, match="have not been read"):
        _ = stored.series


def test_the_size_limit_is_stated(read, monkeypatch):
    monkeypatch.setattr(sheet, "MAX_ROWS", 3)
    with pytest.raises(mpdc.InputError, match="more than 3 rows"):
        read(table(TIMES))


def test_no_damage_to_a_file_causes_a_crash(read):
    dice, outcomes = random.Random(0), []
    sources = [GERMAN, table(TIMES), table(berlin("2026-03-29T00:00Z", 4)), table(DAYS)]
    for _ in range(500):
        text = dice.choice(sources)
        for _ in range(dice.randint(1, 3)):
            k = dice.randrange(len(text))
            junk = dice.choice([*'"\n;,.:-/+ e09\0#[(', "", "9" * 12, "e999", "\n\n", "Mai"])
            text = text[:k] + junk + text[k + dice.choice([0, 1, 12]) :]
        try:
            (series,) = read(text, column=dice.choice(["PV", "PV", None])).series
        except mpdc.InputError:
            outcomes.append(False)
        else:
            outcomes.append(True)
            assert series.times[0] == 0 and (np.diff(series.times) > 0).all()
            assert np.isfinite(series.values).all()
    assert 20 < sum(outcomes) < 400
