"""Runs one simulator for mosaik's `cmd` and `connect`, over mosaik's own protocol."""

from __future__ import annotations

import asyncio
import contextlib
import functools
import inspect
import os
import sys
import threading
import time
import traceback
from collections.abc import Callable, Generator
from typing import Any

import mosaik_api_v3
from mosaik_api_v3.connection import Channel, EndOfRequests

from mosaik_passive_dc.errors import InputError, RunError

LOOPBACK = "127.0.0.1"
_HIGHEST_PORT = 65535
#: The file descriptor of the standard input.
_STDIN = 0
#: s: how often Windows is asked whether the standard input has closed.
_POLL_INTERVAL = 0.2
_Streams = tuple[asyncio.StreamReader, asyncio.StreamWriter]


class _Abort(BaseException):
    """Passes through mosaik's handler, which would turn an exception into a quiet early end."""


def parse_address(text: str) -> tuple[str, int]:
    """Read HOST:PORT or PORT; the host defaults to loopback."""
    host, _, port = text.rpartition(":")
    if not (port.isdecimal() and int(port) <= _HIGHEST_PORT):
        raise InputError(f"address = {text!r} is not valid; write HOST:PORT or just PORT.")
    return host.strip("[]") or LOOPBACK, int(port)


def serve(simulator: Any, address: tuple[str, int], *, listen: bool, timeout: float) -> None:
    """Serve one run. Raise RunError with the real cause if it fails.

    If a step fails, the connection is dropped, which makes `world.run` raise. An exception sent
    over the protocol would let it return normally with partial data.
    """
    for name in ("setup_done", "step", "get_data"):
        setattr(simulator, name, _aborting(getattr(simulator, name)))
    asyncio.run(_serve(simulator, address, listen, timeout))


def stop_with_stdin() -> None:
    """End this process when its standard input closes, as it does when the parent dies."""

    def wait() -> None:
        if sys.platform == "win32":  # There a read that waits can block the loading of libraries.
            import _winapi
            import msvcrt

            with contextlib.suppress(BrokenPipeError):
                while not _winapi.PeekNamedPipe(msvcrt.get_osfhandle(_STDIN))[0]:
                    time.sleep(_POLL_INTERVAL)
        else:
            os.read(_STDIN, 1)
        os._exit(1)

    threading.Thread(target=wait, daemon=True).start()


def _aborting(method: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap a simulator's method so that any exception becomes an `_Abort`."""

    @functools.wraps(method)
    def guarded(*args: Any, **kwargs: Any) -> Generator[Any, Any, Any]:
        try:
            result = method(*args, **kwargs)
            if inspect.isgenerator(result):  # The method makes requests to mosaik.
                result = yield from result
            return result
        except Exception as error:
            if not isinstance(error, InputError | RunError):
                traceback.print_exc()
            raise _Abort(str(error) or type(error).__name__) from error

    return guarded


async def _serve(simulator: Any, address: tuple[str, int], listen: bool, timeout: float) -> None:
    host, port = address
    place = f"{host}:{port}"
    try:
        async with asyncio.timeout(timeout):
            if listen:
                reader, writer = await _accept(host, port)
            else:
                reader, writer = await asyncio.open_connection(host, port)
    except TimeoutError:
        raise RunError(f"No mosaik at {place} within {timeout:g} s; raise --timeout.") from None
    except OSError as error:
        raise RunError(f"Cannot {'listen on' if listen else 'reach'} {place}: {error}.") from None
    try:
        await mosaik_api_v3.run_simulator(Channel(reader, writer), simulator, api_compliant=True)
    except _Abort as abort:
        # Print it before the connection closes, because mosaik may then end this process.
        print(f"error: {abort}", file=sys.stderr, flush=True)
        raise SystemExit(1) from None
    except (EndOfRequests, ConnectionError):
        raise RunError("mosaik closed the connection before it stopped the simulator.") from None
    finally:
        writer.close()


async def _accept(host: str, port: int) -> _Streams:
    """Wait for one connection, and then stop listening."""
    arrivals: asyncio.Queue[_Streams] = asyncio.Queue()
    server = await asyncio.start_server(lambda *streams: arrivals.put_nowait(streams), host, port)
    try:
        # With port 0 the system picks one, and the parent process reads it from this line.
        bound_host, bound_port, *_ = server.sockets[0].getsockname()
        print(f"listening on {bound_host}:{bound_port}", flush=True)
        return await arrivals.get()
    finally:
        server.close()
