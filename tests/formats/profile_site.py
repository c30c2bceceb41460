"""A small grid for profiles to drive."""

from grids import dgu, grid, line, load

import mosaik_passive_dc as mpdc


def site(duration=3600.0, **simulation):
    tables = grid(
        [dgu("dgu1", "bus1")],
        [load("home", "bus2", power=7.0), load("shed", "bus2")],
        [line("cable", "bus1", "bus2")],
    )
    tables["simulation"] = {"duration": duration, "step": duration, **simulation}
    return tables


def read_profile(folder, text, duration=3600.0, start_date=None, events=(), **profile):
    (folder / "p.csv").write_bytes(text if isinstance(text, bytes) else text.encode())
    tables = site(duration, **({"start_date": start_date} if start_date else {}))
    profile = {"target": "home", "key": "power", "file": folder / "p.csv", **profile}
    return mpdc.scenario_from_dict({**tables, "profile": [profile], "event": list(events)})
