"""Profiles in the layouts of the usual public sources. All values are made up."""

import datetime as dt
import functools
from pathlib import Path

import pytest
from commands import call, write
from profile_site import read_profile, site
from test_profiles import table

import mosaik_passive_dc as mpdc
from mosaik_passive_dc.model.scenario import profile_overview

FILES = Path(__file__).parent / "downloads"
HOURS = 3 * 3600.0


@pytest.fixture
def read(tmp_path):
    return functools.partial(read_profile, tmp_path)


def assert_three_hours(scenario):
    (series,) = scenario.series
    assert (series.times.tolist(), series.values.tolist()) == ([0, 3600, 7200], [1e3, 2e3, 3e3])
    assert not scenario.warnings


@pytest.mark.parametrize(
    ("name", "keys"),
    [
        ("unit-in-comment", {"column": "electricity"}),
        ("unit-in-comment", {"column": "electricity", "time": "local_time"}),
        ("row-numbers", {"column": "load"}),
        ("row-numbers", {}),
        ("month-day-hour", {"column": "DC output"}),
        ("month-day-hour", {"time": ["Month", "Day", "Hour"]}),
        ("typical-year", {}),
        ("table-above-table", {"column": "P"}),
        ("table-above-table", {}),
        ("skipped-hour-empty", {"time_zone": "Europe/Berlin"}),
        ("skipped-hour-empty", {"time_zone": "CET"}),
        ("skipped-hour-empty", {}),
        ("time-last", {"column": "state"}),
        ("time-last", {"column": "state", "time": "last_changed"}),
    ],
)
def test_each_layout_gives_six_kilowatt_hours(read, name, keys):
    scenario = read((FILES / f"{name}.csv").read_bytes(), HOURS, **keys)
    assert_three_hours(scenario)
    assert mpdc.scenario_from_dict(scenario.to_dict()).series == scenario.series


def rows(layout, first=0):
    return "".join(
        layout.format(h=h, next=h + 1, p=1000 * (h - first + 1)) + "\n"
        for h in range(first, first + 4)
    )


LAYOUTS = {
    "metadata in two rows": "Source,Location ID,Time Zone\nNSRDB,1234,-7\n"
    "Year,Month,Day,Hour,Minute,P,Temperature\n" + rows("2019,6,1,{h},30,{p},20.5"),
    "keys and values above, totals below": '"Requested Location:","x"\n"Lat (deg N):","50.0"\n'
    '"Long (deg W):","8.0"\n"DC System Size (kW):","4"\n\n"Month","Day","Hour","P (W)"\n'
    + rows('"1","1","{h}","{p}"')
    + '"Totals"," "," ","10000"\n',
    "a legend below": "Latitude (decimal degrees):\t45.000\nSlope: 35 deg.\ntime,P,G(i),T2m\n"
    + "".join(f"20050101:0{h}10,{h + 1},0.0,3.1\n" for h in range(4))
    + "\nP: PV system power (kW)\nT2m: 2-m air temperature (degree Celsius)\n\nSource (c), 2024\n",
    "a station above": '690150,"SOME PLACE",CA,-8.0,34.300\nDate (MM/DD/YYYY),Time (HH:MM),P (W)\n'
    + rows("01/02/1988,{h:02}:00,{p}", 1),
    "units as JSON": '# {"units": {"time": "UTC", "P": "kW"}}\ntime,P\n'
    + "".join(f"2019-01-01 0{h}:00,{h + 1}\n" for h in range(4)),
    "a day and its hour": "Date,Hour,Zone,P\n" + rows("2024-05-13,{h},north,{p}", 21),
    "a time of day before its day": "Time,P （W）,Date\n"
    "23:00,1000,2024-05-13\n00:00,2000,2024-05-14\n01:00,3000,2024-05-14\n",
    "days of the year": "YEAR,DOY,HR,P\n" + rows("2021,100,{h},{p}"),
    "parts in another order": "P,Stunde,Tag,Monat,Jahr\n" + rows("{p},{h},3.0,4.0,2021.0"),
    "a name first and seconds later": "site,P,time [h]\n" + rows("north,{p},{h}"),
    "an index and dates": "id,P,read at\n" + rows("1{h},{p},2024-05-13 0{h}:00"),
    "intervals": "MTU,P\n" + rows("13/05/2024 0{h}:00:00 – 13/05/2024 0{next}:00:00,{p}"),
    "intervals of the day": "when,P\n" + rows("0{h}:00-0{next}:00,{p}"),
    "intervals after a day": "Datum;Zeit;P\n" + rows("13.05.2024;0{h}:00-0{next}:00;{p}"),
    "ISO intervals": "when,P\n" + rows("2024-05-13T0{h}:00Z/2024-05-13T0{next}:00Z,{p}"),
    "from and to": "from,to,P\n" + rows("2024-05-13 0{h}:00,2024-05-13 0{next}:00,{p}"),
    "days above the hours": "date,P\n2024-05-13,7\n2024-05-14,8\n\ntime,P\n"
    + rows("2024-05-13 0{h}:00,{p}"),
    "a long title with tabs": "".join(f"Setting {k}:\t{k}\n" for k in range(9))
    + "time,P,Int\n"
    + rows("20200101:0{h}10,{p},0.0"),
    "days without a year": "Date/Time,P\n" + rows(" 01/01  {h}:00:00,{p}", 21),
    "German days without a year": "Zeit;P\n" + rows("13.05. 0{h}:00;{p}"),
    "months by name without a year": "Time stamp,P\n" + rows('"Jan 1, 0{h}:00 am",{p}', 1),
    "a day and its hour run together": "STATIONS_ID;MESS_DATUM;P;eor\n"
    + rows("  44;202401010{h};  {p};eor"),
    "a counter first and hours last": "id,P,hour\n" + rows("{next},{p},{h}"),
    "saved twice by pandas": "Unnamed: 0,hour,P\n" + rows("{h},{h},{p}"),
    "an unknown unit": "hour,P (W/m^2),P uncertainty (%)\n" + rows("{h},{p},5"),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_their_relatives(read, name):
    assert_three_hours(read(LAYOUTS[name], HOURS, column="P"))


@pytest.mark.parametrize("name", ["from and to", "a station above"])
def test_a_second_column_of_times_is_no_column_of_values(read, name):
    assert_three_hours(read(LAYOUTS[name], HOURS))


def test_unix_times_that_begin_like_a_day_and_its_hour_stay_unix_times(read):
    text = table([2024010100 + 3600 * h for h in range(4)], [1, 2, 3, 4])
    scenario = read(text, HOURS)
    assert_three_hours(scenario)
    assert scenario.simulation.start_date.year == 2034


@pytest.mark.parametrize(
    ("text", "remedy"),
    [
        ("date,period,P\n" + rows("01-JAN-2024,{next},{p}"), "add each row's time of day"),
        ("time,P\n12/31 23:00,1\n01/01 00:00,2\n", "if a new year begins here, add the years"),
    ],
)
def test_rows_in_the_right_order_are_not_to_be_removed_or_sorted(read, text, remedy):
    with pytest.raises(mpdc.InputError, match=remedy):
        read(text, HOURS, column="P")


def typical_year():
    """Each month is from another year, and February from a leap year without its last day."""
    years = [1988, 1996, 1979, 2004, 2004, 1990, 1991, 1977, 2003, 1985, 2000, 1999]
    days = [dt.date(2001, 1, 1) + dt.timedelta(days=k) for k in range(365)]
    stamps = [f"{day:%m/%d}/{years[day.month - 1]},{h}:00" for day in days for h in (12, 24)]
    return table(stamps, range(730), "Date,Time,P [W]")


@pytest.mark.parametrize("start", [None, "2026-01-01T12:00"])
def test_a_whole_typical_year_has_no_gap(read, start):
    scenario = read(typical_year(), "365 d", start)
    assert scenario.series[0].times.tolist() == [43_200 * k for k in range(730)]
    assert scenario.simulation.start_date.year == (2026 if start else 1987)
    assert "(a typical year), every 12 h" in profile_overview(scenario)[0]


def test_a_typical_year_goes_with_a_profile_of_real_dates(tmp_path):
    (tmp_path / "sun.csv").write_text(typical_year())
    (tmp_path / "home.csv").write_text("time,P\n2026-07-01 00:00,5\n2026-07-02 00:00,6\n")
    profiles = [
        {"target": name, "key": "power", "file": tmp_path / file}
        for name, file in (("shed", "sun.csv"), ("home", "home.csv"))
    ]
    scenario = mpdc.scenario_from_dict({**site("1 d"), "profile": profiles})
    assert scenario.series[0].values.tolist() == [2 * 181 - 1, 2 * 181]  # 181 days have passed.


def test_real_dates_that_jump_a_year_are_no_typical_year(read):
    text = table(["2020-01-15", "2021-02-15", "2022-03-15"], [1, 2, 3])
    assert read(text, "500 d").series[0].times.tolist() == [0, 397 * 86_400]


@pytest.mark.parametrize(
    ("text", "keys", "said", "confirmation"),
    [
        (",P\n0,1\n1,2\n2,3\n3,4\n", {}, "as row numbers do", None),
        ("index,P\n0,1\n1,2\n2,3\n3,4\n", {}, "as row numbers do", {"time": "index"}),
        ("0,1\n1,2\n2,3\n3,4\n", {}, "as row numbers do", None),
        ("# all powers in kW\nt,P\n0,1\n3,2\n", {}, "if the file's 'kW' is a unit", {"unit": "kW"}),
        ("t,P,unit\n0,1,kW\n3,2,kW\n", {"column": "P"}, "if the file's 'kW'", {"unit": "kW"}),
        ("# P in kW\nt,P\n0,1\n3,2\n", {"scale": 1000}, "is read in W", {"unit": "W"}),
    ],
)
def test_row_numbers_and_kilowatts_are_never_misread_in_silence(
    read, text, keys, said, confirmation
):
    (warning,) = read(text, 3.0, **keys).warnings
    assert said in warning
    assert confirmation is None or not read(text, 3.0, **keys, **confirmation).warnings


SENSORS = "entity_id,state,last_changed\n" + "".join(
    f"sensor.{name},1,2024-05-13T0{h}:00:00Z\n" for name in "ab" for h in range(4)
)
SKIPPED = (FILES / "skipped-hour-empty.csv").read_text().replace(" (CET/CEST)", "")


@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        (SENSORS, {"column": "state"}, "'sensor.a' and 'sensor.b' are different series"),
        (SENSORS, {"column": "state", "time": "last_change"}, "no column 'last_change'.*changed"),
        (SENSORS, {"column": "state", "time": "entity_id"}, "'sensor.a' is no time.*set time"),
        (SKIPPED, {}, "row 4: .*no value; if summer time begins here, set a time_zone"),
        (SKIPPED.replace('""', '"9"'), {"time_zone": "CET"}, "row 4: .*is skipped in CET"),
        ("a,b,P\n1,1,5\n1,2,6\n", {"column": "P"}, "if 'a' is not the time, set time"),
        ("a,b,P\n1,1,5\n1,2,6\n", {"time": ["a", "b"]}, "makes no date.*Year, Month, Day"),
        ("Month,Day,P\n2,27,1\n2,30,1\n3,1,1\n", {}, "row 3: '2 30' is no time"),
        (",P\n0,1\n1,2\n2,3\n3,4\n", {}, "only counts the rows, give the file a time column"),
        ("t,P\n0,1\n900,2\nmeter changed,sorry\n" + rows("{h}000,1", 2), {}, "row 4: 'meter"),
    ],
)
def test_a_refusal_gives_advice_that_fits(read, text, keys, message):
    with pytest.raises(mpdc.InputError, match=message):
        read(text, HOURS, **keys)


@pytest.mark.parametrize(
    ("zone", "hours"), [("CET", 2), ("cet", 2), ("EET", 3), ("EST", -5), ("CEST", 2), ("Japan", 9)]
)
def test_a_zone_s_name_means_what_zoneinfo_says(read, zone, hours):
    scenario = read(table(["2026-07-01 00:00", "2026-07-01 01:00"], [1, 2]), time_zone=zone)
    assert scenario.simulation.start_date.utcoffset() == dt.timedelta(hours=hours)


@pytest.mark.parametrize(
    ("day", "order", "date"),
    [
        ("26-Jun-21", "YMD", "2026-06-21"),
        ("26-Jun-21", "DMY", "2021-06-26"),
        ("26-Jun-21", None, "2021-06-26"),
        ("Jun 26 21", "MDY", "2021-06-26"),
        ("26.06.21", "YMD", "2026-06-21"),
        ("01-02-03", "YMD", "2001-02-03"),
        ("01-02-03", "MDY", "2003-01-02"),
        ("01-02-70", "DMY", "1970-02-01"),
        ("13/06/2026", "MDY", None),
        ("06/07/2026", "YMD", None),
    ],
)
def test_the_date_order_always_counts(read, day, order, date):
    text, keys = table([f"{day} 00:00", f"{day} 01:00"], [1, 2]), {"date_order": order}
    if date:
        assert str(read(text, **keys).simulation.start_date.date()) == date
    else:
        with pytest.raises(mpdc.InputError, match="is no date with date_order"):
            read(text, **keys)


@pytest.mark.parametrize("command", ["design", "run"])
def test_the_commands_say_how_each_profile_was_read(tmp_path, capsys, command):
    profiles = [
        {"target": "home", "file": str(FILES / "time-last.csv"), "column": "state", "scale": 0.01},
        {"target": "shed", "file": str(FILES / "row-numbers.csv"), "scale": -0.001},
    ]
    tables = site(HOURS, transients="events")
    tables["load"] = [each | {"capacitance": 0.01} for each in tables["load"]]
    options = ["--out", tmp_path / "out", "--no-report"] if command == "run" else []
    expected = [
        "profile home.power: 'state' of time-last.csv in W, as it states no unit, times 0.01; "
        "2024-05-13 00:00+00:00 to 2024-05-13 03:00+00:00, every 1 h; 10 W to 30 W in the run",
        "profile shed.power: 'load [kW]' of row-numbers.csv in kW, times -0.001; "
        "2021-03-04 00:00 to 2021-03-04 03:00, every 1 h; -3 W to -1 W in the run",
    ]
    for profile, line in zip(profiles, expected, strict=True):
        path = write(tmp_path, {**tables, "profile": [profile | {"key": "power"}]})
        status, out, _ = call(capsys, command, path, *options)
        assert (status, out.splitlines()[0]) == (0, line)
