"""DGU simulators in processes of their own, watched so that a death cannot hang the run."""

from __future__ import annotations

import asyncio
import contextlib
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from typing import IO, Any, Self

import mosaik
from mosaik.starters import ConnectStarter

from mosaik_passive_dc.errors import RunError
from mosaik_passive_dc.model.elements import DGU
from mosaik_passive_dc.simulators.serve import parse_address

_COMMAND = ("-m", "mosaik_passive_dc", "serve", "dgu", "0", "--listen", "--timeout", "3600")


class Processes:
    """One process for each group of DGUs. None outlives the `with` block."""

    def __init__(self, groups: Sequence[Sequence[DGU]]) -> None:
        self._groups = groups
        self._children: list[tuple[subprocess.Popen[str], IO[bytes]]] = []
        self._stack = contextlib.ExitStack()

    def __enter__(self) -> Self:
        with contextlib.ExitStack() as stack:
            for _ in self._groups:
                errors = stack.enter_context(tempfile.TemporaryFile())
                # -P keeps the user's working folder out of the import path. A session of its
                # own keeps Ctrl-C from reaching the child before this process has saved results.
                child = subprocess.Popen(
                    [sys.executable, "-P", "-X", "utf8", *_COMMAND, "--stop-with-stdin"],
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    stderr=errors,
                    text=True,
                    start_new_session=True,
                    creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
                )
                stack.enter_context(child)
                stack.callback(child.kill)
                self._children.append((child, errors))
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def start(self, world: mosaik.World, k: int) -> Any:
        """Connect the world to the k-th process."""
        output = self._children[k][0].stdout
        assert output is not None
        words = output.readline().split()
        if not words:
            raise RunError(self.cause() or "A DGU's process did not start.")
        return world.start(ConnectStarter(*parse_address(words[-1])), f"DGU-{k}")

    def watch(self, loop: asyncio.AbstractEventLoop) -> None:
        """Stop the loop when a process ends: mosaik would wait for its answer for ever."""
        if any(child.poll() for child, _ in self._children):
            loop.stop()
        else:
            loop.call_later(0.1, self.watch, loop)

    def cause(self) -> str | None:
        """Why a process has ended, if one has."""
        for _ in range(40):  # Its connection closes a moment before it ends.
            if any(child.poll() for child, _ in self._children):
                break
            time.sleep(0.05)
        for (child, errors), group in zip(self._children, self._groups, strict=True):
            if status := child.poll():
                errors.seek(0)
                said = errors.read().decode(errors="replace").strip().removeprefix("error: ")
                names = group[0].name + (f" to {group[-1].name}" if len(group) > 1 else "")
                how = (
                    f"was killed by signal {-status}"
                    if status < 0
                    else f"ended with status {status}"
                )
                return f"The process of {names} {how}{': ' + said[-2000:] if said else '.'}"
        return None
