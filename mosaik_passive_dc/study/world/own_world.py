"""A mosaik world that the package itself runs, beside whatever event loop the caller has."""

from __future__ import annotations

import asyncio
import concurrent.futures
import contextlib
import warnings
from collections.abc import Callable, Iterator
from typing import TypeVar

import mosaik

from mosaik_passive_dc.simulators.config import SIM_CONFIG

T = TypeVar("T")
#: s: how often a notebook's run looks for the stop button.
_POLLING = 0.1


@contextlib.contextmanager
def own_world(resolution: float) -> Iterator[mosaik.World]:
    """A world that shuts down also after a failure has left tasks waiting or a process dead."""
    world = mosaik.World(
        SIM_CONFIG,
        time_resolution=resolution,
        skip_greetings=True,
        configure_logging=False,
        cache=False,
        asyncio_loop=asyncio.new_event_loop(),  # Else mosaik would replace the caller's loop.
    )
    world.__enter__()  # Keeps `run` from shutting down, which could wait for a dead process.
    loop = world.loop
    try:
        yield world
    finally:
        loop.set_exception_handler(lambda *_: None)  # The first failure has been reported already.
        for task in asyncio.all_tasks(loop):
            if task.get_name().startswith("Runner for"):
                task.cancel()
        with contextlib.suppress(Exception, asyncio.CancelledError):
            world.shutdown()
        if not loop.is_closed():  # mosaik would warn of this when the world is collected.
            warnings.filterwarnings("ignore", "AsyncWorld was never shut down")
            loop.close()


def outside_the_callers_loop(work: Callable[[], T], interrupt: Callable[[], object]) -> T:
    """Do work that runs an event loop.

    A notebook's own loop leaves no room for that, so there it goes to a thread. The stop button
    then calls `interrupt`, which is to make the work end soon.
    """
    try:
        asyncio.get_running_loop()
    except RuntimeError:
        pass
    else:
        return _in_a_thread(work, interrupt)
    return work()


def _in_a_thread(work: Callable[[], T], interrupt: Callable[[], object]) -> T:
    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        future = pool.submit(work)
        while not future.done():
            try:  # On Windows only a wait that ends can be interrupted.
                concurrent.futures.wait([future], timeout=_POLLING)
            except KeyboardInterrupt:
                interrupt()
        return future.result()
