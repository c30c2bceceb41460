"""What Jupyter shows of a result."""

from __future__ import annotations

import html
from collections.abc import Iterable

from mosaik_passive_dc.results.outcome import Outcome


def table_html(rows: Iterable[tuple[str, str]]) -> str:
    """A small table of headings and texts, which stay text."""
    # Jupyter would typeset what stands between two dollar signs.
    cells = "".join(
        f'<tr><th>{html.escape(heading)}</th><td style="text-align:left">{html.escape(text)}</td>'
        "</tr>"
        for heading, text in rows
    )
    return f'<table class="tex2jax_ignore mathjax_ignore">{cells}</table>'


def results_html(outcome: Outcome) -> str:
    """The verdict and the size of a run."""
    verdict = outcome.summary.get("verdict", "certified" if outcome.certified else "not certified")
    return table_html([("run", repr(outcome).strip("<>")), ("verdict", verdict)])
