"""The exported C controller runs a converter through a load step and an overload.

It needs a C compiler: `cc`, or the one that the variable CC names.
"""

import ctypes
import os
import shlex
import subprocess
import tempfile
from pathlib import Path

import mosaik
import mosaik_api_v3

import mosaik_passive_dc as mpdc
from mosaik_passive_dc.formats.c_header import c_header

TICK = 1e-9  # s
MEASURED = ("I_filter[A]", "V[V]", "I_out[A]")
#: What the board's own code does: it loads each result into the PWM unit for the next period.
BOARD = """
#include "controllers.h"

static mpdc_controller controller;
static float shadow;

void start(float i, float v, float i_out)
{
    mpdc_init_dgu1(&controller);
    shadow = mpdc_start(&controller, i, v, i_out);
}

float interrupt(float i, float v, float i_out)
{
    const float now = shadow;
    shadow = mpdc_step(&controller, i, v, i_out);
    return now;
}
"""
GRID = {
    "simulation": {"duration": 0.05, "step": 1e-3},
    "dgu": [
        {
            "name": "dgu1",
            "bus": "bus1",
            "resistance": 0.2,
            "inductance": 1.8e-3,
            "capacitance": 2.2e-3,
            "virtual_resistance": 1.0,
            "setpoint": 48.0,
            "source_voltage": 60.0,
            "max_current": 10.0,
            "conductance": 0.01,
            "sample_rate": 10e3,
        }
    ],
    "load": [{"name": "load1", "bus": "bus1", "conductance": 0.1}],
    # Halfway between two samples, a step meets the mean delay, which sample_rate models.
    "event": [
        {"time": 0.00205, "target": "load1", "conductance": 0.15},
        {"time": 0.01505, "target": "load1", "conductance": 0.3},
        {"time": 0.03005, "target": "load1", "conductance": 0.1},
    ],
}


class Firmware(mosaik_api_v3.Simulator):
    """Calls the compiled code once a period."""

    def __init__(self):
        board = {"public": True, "params": ["library", "period"], "attrs": [*MEASURED, "U_set[V]"]}
        super().__init__({"type": "time-based", "models": {"Board": board}})

    def create(self, num, model, library, period):
        self.code, self.period = ctypes.CDLL(library), period
        self.code.start.argtypes = self.code.interrupt.argtypes = [ctypes.c_float] * 3
        self.code.interrupt.restype = ctypes.c_float
        return [{"eid": "board", "type": model}]

    def step(self, time, inputs, max_advance):
        measured = [value for name in MEASURED for value in inputs["board"][name].values()]
        if time == 0:
            self.code.start(*measured)
        self.u = self.code.interrupt(*measured)
        return time + self.period

    def get_data(self, outputs):
        return {"board": {"U_set[V]": self.u}}


def compiled(scenario, folder):
    """Write the header, as `export --c` does, and build a library from it."""
    (folder / "controllers.h").write_text(c_header(scenario))
    (folder / "board.c").write_text(BOARD)
    compiler = shlex.split(os.environ.get("CC", "cc"))
    options = ["-std=c99", "-O2", "-shared", "-fPIC", "-o", "board.so"]
    subprocess.run([*compiler, *options, "board.c"], cwd=folder, check=True)
    return str(folder / "board.so")


def run_with_firmware(scenario):
    """Run a scenario with the compiled controller in the place of its first DGU's, dgu1."""
    tables = scenario.to_dict()
    dgu = tables["dgu"][0]
    dgu["controller"], period = "external", round(1 / dgu["sample_rate"] / TICK)
    # The firmware alone samples and limits the current.
    for key in ("sample_rate", "max_current", "min_current"):
        dgu.pop(key, None)
    config = {**mpdc.SIM_CONFIG, "Firmware": {"python": f"{__name__}:Firmware"}}
    with (
        tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder,
        mosaik.World(config, time_resolution=TICK, cache=False) as world,
    ):
        entities = mpdc.build(world, mpdc.scenario_from_dict(tables), feedback_period=period)
        library = compiled(scenario, Path(folder))
        board = world.start("Firmware").Board(library=library, period=period)
        world.connect(entities["dgu1"], board, *MEASURED)
        first = {"U_set[V]": dgu["setpoint"]}  # It lasts for one tick.
        world.connect(board, entities["dgu1"], "U_set[V]", time_shifted=1, initial_data=first)
        recorder = mpdc.record(world, entities)
        world.run(until=round(scenario.simulation.duration / TICK) + 1, print_progress=False)
    return recorder.results()


if __name__ == "__main__":
    results = run_with_firmware(mpdc.scenario_from_dict(GRID))
    results.save("results/firmware")
    print(f"The firmware held the current to {results['dgu1.I_filter[A]'].max():.1f} A.")
    print("The report is results/firmware/report.html.")
