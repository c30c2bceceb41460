"""Runs ngspice on an exported netlist, and compares its bus voltages with a run's."""

import re
import shutil
import subprocess

import numpy as np
import pytest

needs_ngspice = pytest.mark.skipif(not shutil.which("ngspice"), reason="ngspice is not installed")
#: s: a change takes a nanosecond in the netlist, and a current that it cuts some tens more.
SETTLING = 1e-6


def read_raw(path):
    """The vectors of a transient analysis, by name."""
    head, _, data = path.read_bytes().partition(b"Binary:\n")
    names = [row.split()[1] for row in head.decode().partition("\nVariables:\n")[2].splitlines()]
    return dict(zip(names, np.frombuffer(data).reshape(-1, len(names)).T, strict=True))


def simulate(netlist, folder, timeout=100):
    """ngspice's vectors by name, and the buses' voltages in the scenario's order."""
    (folder / "grid.cir").write_text(netlist)
    command = ["ngspice", "-b", "-r", "out.raw", "grid.cir"]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=timeout)
    assert done.returncode == 0 and "too small" not in done.stderr, done.stderr[-300:]
    vectors = read_raw(folder / "out.raw")
    return vectors, [vectors[f"v({n})"] for n in re.findall(r"^\* node (\S+) is", netlist, re.M)]


def differences(scenario, ours, times, voltages, settling=SETTLING):
    """V: ngspice's less ours, as (buses, rows). It is 0 in the instants after a change."""
    assert times[-1] == pytest.approx(ours.time[-1])
    changes = [0.0, *(event.time for event in scenario.events)]
    since = ours.time[:, None] - np.concatenate([changes, *(s.times for s in scenario.series)])
    rows = ~((since > 1e-12) & (since < settling)).any(axis=1) & (ours.time > times[0])
    ours_by_bus = np.array([ours[f"{bus}.V[V]"] for bus in scenario.buses])
    # The netlist's changes come a little late, which shows where a voltage moves by volts in that.
    late = ours.time + np.linspace(-0.005, 0.005, 5)[:, None] * settling
    theirs = np.array([np.interp(late, times, each) for each in voltages])
    return rows * (np.clip(ours_by_bus, theirs.min(axis=1), theirs.max(axis=1)) - ours_by_bus)
