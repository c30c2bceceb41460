"""Calling the command line."""

import sys

import mosaik_passive_dc as mpdc
from mosaik_passive_dc.cli import main
from mosaik_passive_dc.formats.toml_text import toml_text

COMMAND = [sys.executable, "-m", "mosaik_passive_dc"]


def write(folder, tables):
    """Save a scenario's tables as a file, and return its path."""
    path = folder / "grid.toml"
    path.write_text(toml_text(mpdc.scenario_from_dict(tables).to_dict()), encoding="utf-8")
    return path


def call(capsys, *arguments):
    """Run a command in this process. Return its status, standard output and standard error."""
    return main([str(argument) for argument in arguments]), *capsys.readouterr()
