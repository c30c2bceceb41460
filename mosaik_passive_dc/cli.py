"""The command line: its options and its exit status."""

from __future__ import annotations

import argparse
import atexit
import gc
import io
import os
import sys
from collections.abc import Callable, Sequence
from pathlib import Path

from mosaik_passive_dc import subcommands
from mosaik_passive_dc.errors import InputError, RunError
from mosaik_passive_dc.subcommands import say

Command = Callable[[argparse.Namespace], int]


def main(argv: Sequence[str] | None = None) -> int:
    """Return 0 when done, 2 if the input is wrong or has no design, and 1 if the run failed."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # A console may lack a name's script.
            stream.reconfigure(errors="backslashreplace")
    # The matrices are small or sparse, and idle BLAS threads would only compete for the cores.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    arguments = _parser().parse_args(argv)
    command: Command = arguments.command
    if argv is None:
        # Imports and grids make many objects that stay. Searching them for garbage, often and
        # again at the exit, would take a fifth of a short run.
        gc.set_threshold(100_000, 50, 20)
        atexit.register(gc.freeze)
        # pydantic would search every installed package for plug-ins.
        os.environ.setdefault("PYDANTIC_DISABLE_PLUGINS", "__all__")
    try:
        return command(arguments)
    except (InputError, RunError) as error:
        say("error", str(error))
        return 2 if isinstance(error, InputError) else 1
    except KeyboardInterrupt:
        say("error", "Interrupted.")
        return 1
    except BrokenPipeError:  # The reader, such as `head`, has had enough.
        sys.stdout = io.StringIO()
        return 1


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="mosaik-passive-dc",
        description="Design and co-simulate plug-and-play DC microgrids.",
        epilog="Exit status: 0 done, 2 the input is wrong or has no design, 1 the run failed.",
    )
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def add(command: Command, *, reads: bool = False) -> argparse.ArgumentParser:
        name, text = command.__name__.strip("_"), command.__doc__
        sub = commands.add_parser(name, help=text, description=text, allow_abbrev=False)
        sub.set_defaults(command=command)
        if reads:
            source = sub.add_mutually_exclusive_group(required=True)
            source.add_argument("file", nargs="?", metavar="FILE", help="a scenario in TOML")
            source.add_argument("--example", metavar="NAME", help="an example in place of FILE")
        return sub

    def add_figures(sub: argparse.ArgumentParser) -> None:
        text = "also write figures for a paper"
        sub.add_argument(
            "--figures", action="append", default=[], choices=("svg", "pdf"), help=text
        )

    sub = add(subcommands.run, reads=True)
    sub.add_argument("--out", type=Path, default="results", metavar="DIR", help="default: results")
    sub.add_argument("--no-report", action="store_true", help="skip voltages.png and report.html")
    sub.add_argument(
        "--processes", action="store_true", help="run the DGUs in processes of their own"
    )
    sub = add(subcommands.report)
    sub.add_argument("folder", type=Path, metavar="DIR", help="a folder that `run` wrote")
    add_figures(sub)
    add(subcommands.example).add_argument("name", nargs="?", metavar="NAME")
    sub = add(subcommands.design, reads=True)
    sub.add_argument("--json", action="store_true", help="print JSON")
    sub.add_argument("--out", type=Path, metavar="DIR", help="also plot impedances and windows")
    add_figures(sub)
    sub = add(subcommands.sweep, reads=True)
    sub.add_argument(
        "--set",
        action="append",
        required=True,
        metavar="PATTERN.KEY=V1,V2",
        help="such as 'dgu*.control_cost=1.55,0.5'; repeat it to run all combinations. "
        "The value 'default' removes the key",
    )
    sub.add_argument("--out", type=Path, default="sweep", metavar="DIR", help="default: sweep")
    add_figures(sub)
    sub = add(subcommands.screen, reads=True)
    sub.add_argument("--out", type=Path, default="screen", metavar="DIR", help="default: screen")
    sub = add(subcommands.export, reads=True)
    sub.add_argument("--spice", type=Path, metavar="OUT.cir", help="the grid and its events")
    sub.add_argument("--c", type=Path, metavar="OUT.h", help="each DGU's controller")
    sub = add(subcommands.import_)
    sub.add_argument("network", type=Path, metavar="NET.json", help="from pandapower's to_json")
    sub.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="KIND.KEY=VALUE",
        help="replace a default, as in 'dgu.inductance=2 mH'; may be repeated",
    )
    add(subcommands.schema)
    sub = add(subcommands.serve)
    sub.add_argument("simulator", choices=subcommands.SIMULATORS)
    sub.add_argument("address", metavar="[HOST:]PORT", help="the host defaults to 127.0.0.1")
    sub.add_argument(
        "-r",
        "--listen",
        "--remote",
        action="store_true",
        help="wait for mosaik there (`connect`) instead of calling it (`cmd`); port 0 picks one. "
        "The protocol has no authentication.",
    )
    sub.add_argument("-t", "--timeout", type=float, default=60, help="seconds to wait; default: 60")
    sub.add_argument("--stop-with-stdin", action="store_true", help=argparse.SUPPRESS)
    return parser
