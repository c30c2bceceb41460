"""The simulators by name. Importing this loads none of them."""

import contextlib
import importlib
import sys
from typing import Any

#: Pass it to `mosaik.World`, merged with the entries of your other simulators.
SIM_CONFIG: dict[str, Any] = {
    name: {"python": f"mosaik_passive_dc:{name}Simulator"}
    for name in ("Network", "DGU", "Central", "Consensus", "Link")
}
#: The models of the DGU simulator whose entities are plugged into a bus.
SOURCE_MODELS = ("DGU", "Node", "Custom")


def _in_jupyter_kernel() -> bool:
    """IPython is slow to import, and a kernel has imported it already."""
    get_ipython = getattr(sys.modules.get("IPython"), "get_ipython", None)
    return get_ipython is not None and hasattr(get_ipython(), "kernel")


def _allow_worlds_in_a_notebook() -> None:
    """A `mosaik.World` runs an event loop, which asyncio forbids inside a Jupyter kernel's own.

    ipykernel installs one of the two packages that lift the ban. Nothing of ours is called
    between the import and `world.start`, so this cannot wait.
    """
    if not _in_jupyter_kernel():
        return
    for name in ("nest_asyncio2", "nest_asyncio"):
        # Some loops, such as uvloop, cannot be nested. `run` needs no nesting.
        with contextlib.suppress(ImportError, RuntimeError, ValueError):
            importlib.import_module(name).apply()
            return


_allow_worlds_in_a_notebook()
