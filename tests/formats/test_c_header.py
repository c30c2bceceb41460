"""The exported C controllers, compiled and run."""

import importlib.util
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from commands import call, write
from grids import dgu, event, grid, load, run
from scipy.linalg import expm

import mosaik_passive_dc as mpdc
from mosaik_passive_dc.formats.c_header import c_header

needs_compiler = pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler")
pytestmark = pytest.mark.filterwarnings("ignore::mosaik_passive_dc.GridWarning")
STRICT = ["-Wall", "-Wextra", "-pedantic", "-Wdouble-promotion", "-Wconversion", "-Werror"]
#: Runs the first DGU on its filter and a load, stepped exactly from one sample to the next.
BENCH = """
#include <stdio.h>
#include "controllers.h"
int main(void)
{
    mpdc_controller c;
    double i = %(i)r, v = %(v)r, u, next, g = %(g)r;
    mpdc_init_dgu1(&c);
    u = mpdc_start(&c, i, v, g * v);
    for (int k = 0; k < %(count)d; k++) {
        const double i0 = i;
        %(each)s
        printf("%%.9g %%.9g %%.9g\\n", i, v, u);
        next = mpdc_step(&c, i, v, g * v);
        i = %(a)r * i0 + %(b)r * v + %(c)r * u;
        v = %(d)r * i0 + %(e)r * v + %(f)r * u;
        u = next;
    }
    return 0;
}
"""


def header(dgus):
    return c_header(mpdc.scenario_from_dict(grid(dgus)))


def bench(folder, keys, conductance, start, count, each="", options=()):
    """The columns i, v and u at each sample."""
    table = dgu("dgu1", "a", **{"sample_rate": 20e3, **keys})
    r, l, c, g = (table[key] for key in ("resistance", "inductance", "capacitance", "conductance"))
    rates = np.array([[-r / l, -1 / l, 1 / l], [1 / c, -(g + conductance) / c, 0], [0, 0, 0]])
    values = dict(zip("abcdef", expm(rates / table["sample_rate"]).ravel().tolist(), strict=False))
    values.update(i=start[0], v=start[1], g=conductance, count=count, each=each)
    (folder / "controllers.h").write_text(header([table]))
    (folder / "bench.c").write_text(BENCH % values)
    subprocess.run(["cc", "-std=c99", *options, "bench.c", "-o", "bench"], cwd=folder, check=True)
    return np.loadtxt(subprocess.check_output([folder / "bench"], text=True).splitlines()).T


@pytest.fixture(scope="module")
def firmware():
    path = Path(__file__).parents[2] / "scenarios" / "firmware.py"
    spec = importlib.util.spec_from_file_location("firmware", path)
    sys.modules["firmware"] = module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    yield module
    del sys.modules["firmware"]


@needs_compiler
@pytest.mark.parametrize(
    ("keys", "conductance"),
    [({}, 0.2), ({"max_current": 8.0, "source_voltage": 60.0}, 0.3), ({"controller": "pi"}, 0.15)],
    ids=["load step", "current limit", "pi"],
)
def test_the_firmware_is_within_10_mV_of_the_sampled_model(firmware, keys, conductance):
    # The steps fall halfway between samples, where they meet the mean delay.
    steps = [(0.001025, conductance), (0.011025, 0.1)]
    tables = grid(
        [dgu("dgu1", "a", sample_rate=20e3, **keys)],
        [load("load1", "a", conductance=0.1)],
        events=[event(time, "load1", conductance=value) for time, value in steps],
        duration=0.02,
        step=2e-4,
    )
    real, model = firmware.run_with_firmware(mpdc.scenario_from_dict(tables)), run(tables)
    shared, *rows = np.intersect1d(real.time, model.time, return_indices=True)
    assert len(shared) > 100 and np.ptp(model["a.V[V]"]) > 1
    assert np.abs(real["a.V[V]"][rows[0]] - model["a.V[V]"][rows[1]]).max() < 0.01
    if "max_current" in keys:
        assert real["dgu1.I_filter[A]"].max() == pytest.approx(8.0, rel=0.005)


@needs_compiler
@pytest.mark.parametrize("controller", ["passive", "pi"])
def test_it_starts_trips_and_rejoins_without_a_bump(tmp_path, controller):
    rest = 48 / 1.1
    each = "c.enabled = k < 200 || k >= 300;"
    i, v, u = bench(tmp_path, {"controller": controller}, 0.1, (0.11 * rest, rest), 8000, each)
    assert v[:200] == pytest.approx(rest, abs=1e-3)
    assert i[260:300] == pytest.approx(0, abs=0.01)
    assert v[-1] == pytest.approx(rest, abs=1e-3)
    # A wound-up integral would carry the voltage past its setpoint.
    assert v.max() < 48 and u.min() > 0


@needs_compiler
def test_a_short_is_held_at_the_limit_and_u_within_the_source(tmp_path):
    keys = {"max_current": 20.0, "source_voltage": 7.0, "controller": "pi"}
    each = "if (k == 400) c.max_current = 10.0f;"
    i, _, u = bench(tmp_path, keys, 20.0, (0.0, 0.0), 800, each)
    assert i.max() < 20.1 and i[[399, 799]] == pytest.approx([20, 10], rel=0.005)
    assert (u.min(), u.max()) == (0, 7)


@needs_compiler
def test_single_precision_leaves_no_dead_band(tmp_path):
    # A plain sum of floats would stop 0.2 V short here.
    keys, rest = {"setpoint": 380.0, "sample_rate": 100e3}, 380 / 1.1
    each, options = "c.setpoint = 380.055f;", ["-O2", "-ffast-math"]
    _, v, _ = bench(tmp_path, keys, 0.1, (0.11 * rest, rest), 80_000, each, options)
    assert v[-1] == pytest.approx(rest + 0.05, abs=1e-3)


@needs_compiler
@pytest.mark.parametrize("language", [["cc", "-std=c99"], ["c++", "-std=c++11", "-xc++"]], ids=str)
def test_any_names_compile_strictly_from_two_files(tmp_path, language):
    if not shutil.which(language[0]):
        pytest.skip("there is no C++ compiler")
    names = ["a-b", "a b", "a_b", "a_b_2", "int", "1st", "__x", "Шина", "é", '"*/ oops /*', "x??/"]
    names += ["ends\\", "{{ 1/0 }}", "n" * 150 + "1", "n" * 150 + "2", "step", "controller"]
    dgus = [dgu(name, "bus", sample_rate=2e4, setpoint=k) for k, name in enumerate(names)]
    left_out = dgu("*/ no rate ??/", "bus")
    (tmp_path / "first.h").write_text(text := header([*dgus, left_out]), encoding="ascii")
    (tmp_path / "second.h").write_text(header([dgu("other", "bus", sample_rate=1e4)]))
    includes = '#include "first.h"\n#include "second.h"\n#include "first.h"\n'
    (tmp_path / "idle.c").write_text(includes)
    calls = [row.split()[1][:-1] for row in text.splitlines() if row.startswith(" * mpdc_init_")]
    assert calls[2:5] == ["mpdc_init_a_b", "mpdc_init_a_b_2", "mpdc_init_int"]
    checks = "".join(f"{name}(&c); sum += c.setpoint == {k}.0f;" for k, name in enumerate(calls))
    body = f"mpdc_controller c; int sum = 0; mpdc_init_other(&c); {checks} return sum;"
    (tmp_path / "main.c").write_text(f"{includes}int main(void) {{ {body} }}\n")
    subprocess.run([*language, *STRICT, "main.c", "idle.c", "-o", "main"], cwd=tmp_path, check=True)
    assert subprocess.run([tmp_path / "main"]).returncode == len(names)


def test_what_has_no_firmware_is_named(tmp_path, capsys):
    unfit = [
        dgu("plain", "a"),
        dgu("up", "a", converter="boost", source_voltage=24.0, sample_rate=2e4),
        dgu("remote", "a", controller="external", sample_rate=2e4),
    ]
    out = tmp_path / "out.h"
    status, _, err = call(capsys, "export", write(tmp_path, grid(unfit)), "--c", out)
    assert status == 2 and not out.exists()
    assert "plain: cannot be exported as C: sample_rate is missing; add one" in err
    assert "up: " in err and "remote: " in err

    hasty = dgu("hasty", "a", control_cost=0.02, sample_rate=2e4)
    status, _, err = call(capsys, "export", write(tmp_path, grid([*unfit, hasty])), "--c", out)
    assert status == 0
    for text in (err, out.read_text()):
        assert all(f"{each['name']}: is left out" in text for each in unfit)
        assert "hasty: " in text and "unstable" in text
