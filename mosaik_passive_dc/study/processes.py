"""DGU simulators in processes of their own, watched so that a death cannot hang the run."""

from __future__ import annotations

import asyncio
import contextlib
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from typing import IO, Any, NamedTuple, Self

import mosaik
from mosaik.starters import ConnectStarter

from mosaik_passive_dc.errors import RunError
from mosaik_passive_dc.model.elements import DGU
from mosaik_passive_dc.simulators.serve import parse_address

#: -P keeps the user's working folder out of the import path.
_PYTHON_OPTIONS = ("-P", "-X", "utf8", "-m", "mosaik_passive_dc")
#: With port 0 the system picks a free one. Designing a large grid can take long, hence the hour.
_ARGUMENTS = ("serve", "dgu", "0", "--listen", "--timeout", "3600", "--stop-with-stdin")
#: s: how often the processes are checked during a run.
_WATCH_INTERVAL = 0.1
#: A process ends a moment after its connection closes. So many waits of so many seconds cover that.
_EXIT_WAITS, _EXIT_WAIT = 40, 0.05
#: A message quotes at most this many characters from the end of a process's error output.
_QUOTED_CHARACTERS = 2000


class _Child(NamedTuple):
    """The process of one group of DGUs."""

    dgus: Sequence[DGU]
    process: subprocess.Popen[str]
    stderr: IO[bytes]

    def has_failed(self) -> bool:
        return self.process.poll() not in (None, 0)

    def failure(self) -> str:
        """The message for a process that has failed."""
        names = self.dgus[0].name
        if len(self.dgus) > 1:
            names += f" to {self.dgus[-1].name}"
        status = self.process.returncode
        how = f"was killed by signal {-status}" if status < 0 else f"ended with status {status}"
        self.stderr.seek(0)
        output = self.stderr.read().decode(errors="replace").strip().removeprefix("error: ")
        if not output:
            return f"The process of {names} {how}."
        return f"The process of {names} {how}: {output[-_QUOTED_CHARACTERS:]}"


class Processes:
    """One process for each group of DGUs. None outlives the `with` block."""

    def __init__(self, groups: Sequence[Sequence[DGU]]) -> None:
        self._groups = groups
        self._children: list[_Child] = []
        self._stack = contextlib.ExitStack()

    def __enter__(self) -> Self:
        with contextlib.ExitStack() as stack:
            for dgus in self._groups:
                stderr = stack.enter_context(tempfile.TemporaryFile())
                process = subprocess.Popen(
                    [sys.executable, *_PYTHON_OPTIONS, *_ARGUMENTS],
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    stderr=stderr,
                    text=True,
                    # Ctrl-C must not reach the child before this process has saved the results.
                    start_new_session=True,
                    creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
                )
                stack.enter_context(process)
                stack.callback(process.kill)
                self._children.append(_Child(dgus, process, stderr))
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def start(self, world: mosaik.World, k: int) -> Any:
        """Connect the world to the k-th process."""
        stdout = self._children[k].process.stdout
        assert stdout is not None
        words = stdout.readline().split()  # The line is "listening on HOST:PORT".
        if not words:
            raise RunError(self.cause() or "A DGU's process did not start.")
        return world.start(ConnectStarter(*parse_address(words[-1])), f"DGU-{k}")

    def watch(self, loop: asyncio.AbstractEventLoop) -> None:
        """Stop the loop when a process fails: mosaik would wait for its answer for ever."""
        if self._first_failed():
            loop.stop()
        else:
            loop.call_later(_WATCH_INTERVAL, self.watch, loop)

    def cause(self) -> str | None:
        """Why a process has failed, if one has."""
        for _ in range(_EXIT_WAITS):
            if self._first_failed():
                break
            time.sleep(_EXIT_WAIT)
        child = self._first_failed()
        return child.failure() if child else None

    def _first_failed(self) -> _Child | None:
        return next((child for child in self._children if child.has_failed()), None)
