"""The package's exceptions and its warning category."""

from typing import Any


class InputError(ValueError):
    """A scenario, a parameter, a connection or another simulator's input is wrong."""


class DesignError(InputError):
    """No controller meets the request."""


class SolverError(DesignError):
    """The solver failed, which does not show that there is no design."""


class RunError(RuntimeError):
    """A run stopped before its end. When `run` raises it, `results` holds what it had."""

    #: A `Results`, or None. This module lies below that class, so it cannot name the type.
    results: Any = None


class GridWarning(UserWarning):
    """The run goes on, but its results need care."""
