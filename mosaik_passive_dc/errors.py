"""The package's exceptions and its warning category."""

from __future__ import annotations

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from mosaik_passive_dc.study.results import Results


class InputError(ValueError):
    """A scenario, a parameter, a connection or another simulator's input is wrong."""


class DesignError(InputError):
    """No controller meets the request."""


class RunError(RuntimeError):
    """A run stopped before its end. When `run` raises it, `results` holds what it had."""

    results: Results | None = None


class GridWarning(UserWarning):
    """The run goes on, but its results need care."""
