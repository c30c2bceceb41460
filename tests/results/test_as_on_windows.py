"""Windows, emulated: its rules for open files and for process pools."""

import concurrent.futures
import os
import sys
from pathlib import Path

import psutil
import pytest
from commands import call, write
from grids import feeder
from partners import new_world, wire_feeder

import mosaik_passive_dc as mpdc
from mosaik_passive_dc.study.cases import parallel


@pytest.fixture
def touched(monkeypatch):
    """No open file can be moved, replaced or deleted. Lists the paths that were."""
    paths = []

    def guarded(function):
        def checked(*given, **options):
            busy = [Path(file.path) for file in psutil.Process().open_files()]
            for path in map(Path, given):
                paths.append(path.name)
                if any(file.is_relative_to(path.resolve()) for file in busy):
                    raise PermissionError(13, "It is being used by another process", str(path))
            return function(*given, **options)

        return checked

    for name in ("replace", "rename", "rmdir"):
        monkeypatch.setattr(os, name, guarded(getattr(os, name)))
    unlink = guarded(Path.unlink)
    monkeypatch.setattr(Path, "unlink", unlink)
    return paths


def test_a_folder_is_written_and_replaced_while_its_results_are_in_use(touched, tmp_path, capsys):
    out = tmp_path / "out"
    with new_world() as world:
        wire_feeder(world)
        recorder = mpdc.record(world, folder=out, report=False)
        world.run(until=100_000, print_progress=False)
    streamed, loaded = recorder.results(), mpdc.load_results(out)
    streamed.save(out, report=False)
    loaded.save(out, report=False)
    assert call(capsys, "run", write(tmp_path, feeder()), "--out", out, "--no-report")[0] == 0
    assert sorted(path.name for path in out.iterdir()) == ["results.csv", "summary.json"]
    assert "results.csv" in touched and streamed["b.V[V]"] == pytest.approx(loaded["b.V[V]"])
    with (out / "results.csv").open(), pytest.raises(mpdc.RunError, match="new results are in"):
        streamed.save(out, report=False)  # As when a spreadsheet has it open.


def test_a_sweep_asks_for_at_most_61_workers(monkeypatch):
    asked = []

    def pool(count, _):
        asked.append(count)
        return concurrent.futures.ThreadPoolExecutor(1)

    monkeypatch.setattr(parallel, "ProcessPoolExecutor", pool)
    monkeypatch.delattr(os, "sched_getaffinity", raising=False)
    monkeypatch.setattr(os, "cpu_count", lambda: 128)
    with monkeypatch.context() as patch:
        patch.setattr(sys, "platform", "win32")
        with parallel.executor_for(None, 100, []) as executor:
            assert executor.submit(len, {}).result() == 0
    assert asked == [61]
