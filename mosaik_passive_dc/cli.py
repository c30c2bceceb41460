"""The command line. Each command imports what it needs, so that --help is instant."""

from __future__ import annotations

import argparse
import contextlib
import io
import json
import math
import os
import signal
import sys
import threading
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import mosaik_passive_dc
from mosaik_passive_dc.errors import InputError, RunError

if TYPE_CHECKING:
    from mosaik_passive_dc.model.scenario import Scenario

Command = Callable[[argparse.Namespace], int]
_SIMULATORS = {name.lower(): f"{name}Simulator" for name in mosaik_passive_dc.SIM_CONFIG}


def main(argv: Sequence[str] | None = None) -> int:
    """Return 0 when done, 2 if the input is wrong or has no design, and 1 if the run failed."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # A console may lack a name's script.
            stream.reconfigure(errors="backslashreplace")
    # The matrices are small or sparse, and idle BLAS threads would only compete for the cores.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    arguments = _parser().parse_args(argv)
    command: Command = arguments.command
    try:
        return command(arguments)
    except (InputError, RunError) as error:
        _say("error", str(error))
        return 2 if isinstance(error, InputError) else 1
    except KeyboardInterrupt:
        _say("error", "Interrupted.")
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

    sub = add(_run, reads=True)
    sub.add_argument("--out", type=Path, default="results", metavar="DIR", help="default: results")
    sub.add_argument("--no-report", action="store_true", help="skip voltages.png and report.html")
    sub.add_argument(
        "--processes", action="store_true", help="run the DGUs in processes of their own"
    )
    add(_example).add_argument("name", nargs="?", metavar="NAME")
    add(_design, reads=True).add_argument("--json", action="store_true", help="print JSON")
    sub = add(_sweep, reads=True)
    sub.add_argument(
        "--set",
        action="append",
        required=True,
        metavar="PATTERN.KEY=V1,V2",
        help="such as 'dgu*.control_cost=1.55,0.5'; repeat it to run all combinations",
    )
    sub.add_argument("--out", type=Path, default="sweep", metavar="DIR", help="default: sweep")
    add(_export, reads=True).add_argument("--spice", type=Path, required=True, metavar="OUT.cir")
    add(_schema)
    sub = add(_serve)
    sub.add_argument("simulator", choices=_SIMULATORS)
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


def _say(kind: str, text: str) -> None:
    for line in text.splitlines():
        print(f"{kind}: {line}", file=sys.stderr, flush=True)


def _scenario(arguments: argparse.Namespace) -> Scenario:
    from mosaik_passive_dc.formats.scenario_file import load_example, load_scenario

    return (
        load_example(arguments.example) if arguments.file is None else load_scenario(arguments.file)
    )


def _progress_bar(total: float, unit: str) -> Any:
    from tqdm import tqdm

    layout = "{percentage:3.0f}% |{bar:30}| {n:.4g}/{total:.4g} {unit} [{elapsed}<{remaining}]"
    pause = 0.1 if sys.stderr.isatty() else 10
    return tqdm(
        total=total, unit=unit, bar_format=layout, mininterval=pause, miniters=0, ascii=True
    )


def _run(arguments: argparse.Namespace) -> int:
    """simulate a scenario, and write its results and report"""
    scenario = _scenario(arguments)
    from mosaik_passive_dc.results.recording import Listeners
    from mosaik_passive_dc.study.output import run_into

    if threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGTERM, signal.default_int_handler)  # Keep the results so far.
    with contextlib.ExitStack() as stack:
        bars: list[Any] = []

        def progress(time: float) -> None:
            if not bars:
                bars.append(stack.enter_context(_progress_bar(scenario.simulation.duration, "s")))
            bars[0].update(min(time, bars[0].total) - bars[0].n)

        def warning(text: str) -> None:
            for bar in bars:
                bar.clear()
            _say("warning", text)

        text, error = run_into(
            scenario,
            arguments.out,
            Listeners(progress, warning),
            report=not arguments.no_report,
            processes=arguments.processes,
        )
    print(f"{text}\nResults are in {arguments.out}")
    if error:
        raise RunError(error)
    return 0


def _example(arguments: argparse.Namespace) -> int:
    """list the examples, or print one's file"""
    from mosaik_passive_dc.formats.scenario_file import example_names, example_text

    if arguments.name:
        print(example_text(arguments.name), end="")
        return 0
    for name in example_names():
        print(f"{name:16}{example_text(name).splitlines()[0].lstrip('# ')}")
    return 0


def _design(arguments: argparse.Namespace) -> int:
    """print gains and certificates, with no simulation"""
    scenario = _scenario(arguments)
    from mosaik_passive_dc.report.terminal import design_text
    from mosaik_passive_dc.verdict.forecast import design_report

    report = design_report(scenario)
    _say("warning", "\n".join(report["warnings"]))
    print(
        json.dumps(report, indent=2)
        if arguments.json
        else design_text(report["dgus"], report["verdict"])
    )
    return 0


def _sweep(arguments: argparse.Namespace) -> int:
    """run a scenario over lists of values, in parallel"""
    scenario = _scenario(arguments)
    from mosaik_passive_dc.report.comparison import (
        case_label,
        sweep_folder,
        sweep_text,
        write_sweep,
    )
    from mosaik_passive_dc.study.sweeping import parse_settings, sweep

    values = parse_settings(arguments.set)
    count = math.prod(map(len, values.values()))
    with sweep_folder(arguments.out) as folder:
        with _progress_bar(count, "cases") as bar:
            cases = sweep(scenario, values, progress=lambda _: bar.update()).cases
        write_sweep(folder, cases)
    for case in cases:
        for text in case.summary.get("warnings", ()):
            _say("warning", f"{case_label(case)}: {text}")
        if case.error:
            _say("error", f"{case_label(case)}: {case.error}")
    print(f"{sweep_text(cases)}\nResults are in {arguments.out}")
    return 2 if not any(case.summary for case in cases) else int(any(case.error for case in cases))


def _export(arguments: argparse.Namespace) -> int:
    """write the closed-loop grid with its events as a netlist for ngspice"""
    scenario = _scenario(arguments)
    from mosaik_passive_dc.formats.spice import netlist

    _say("warning", "\n".join(scenario.warnings))
    path: Path = arguments.spice
    try:
        if arguments.file and path.exists() and path.samefile(arguments.file):
            raise InputError(
                f"{path}: is the scenario itself; choose another name for the netlist."
            )
        path.write_text(netlist(scenario), encoding="ascii")
    except OSError as error:
        raise InputError(
            f"{path}: cannot be written ({error.strerror}); choose another path."
        ) from None
    print(f"Wrote {path}. Run it with ngspice -b.")
    return 0


def _schema(arguments: argparse.Namespace) -> int:
    """print the JSON Schema of scenario files, for editors"""
    from mosaik_passive_dc.model.schema import json_schema

    print(json.dumps(json_schema(), indent=2))
    return 0


def _serve(arguments: argparse.Namespace) -> int:
    """run one simulator for mosaik's `cmd` and `connect`"""
    from mosaik_passive_dc.simulators.serve import LOOPBACK, parse_address, serve, stop_with_stdin

    address = parse_address(arguments.address)
    if arguments.listen and address[0] not in (LOOPBACK, "localhost", "::1"):
        _say(
            "warning",
            "mosaik's protocol has no authentication: whoever reaches it can connect.",
        )
    if arguments.stop_with_stdin:
        stop_with_stdin()
    simulator = getattr(mosaik_passive_dc, _SIMULATORS[arguments.simulator])()
    serve(simulator, address, listen=arguments.listen, timeout=arguments.timeout)
    return 0
