"""What all figures share: users' names drawn as plain text, and saving."""

from __future__ import annotations

import functools
import io
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import matplotlib as mpl
from matplotlib import font_manager
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.text import Text

#: Inches.
WIDTH = 9.5
BESIDE: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1.0, 1.0)}


@functools.cache
def _font_for(character: str) -> str | None:
    """The first installed font that has this character."""
    for entry in font_manager.fontManager.ttflist:
        usable = "Last Resort" not in entry.name and Path(entry.fname).exists()
        if usable and font_manager.get_font(entry.fname).get_char_index(ord(character)):
            return entry.name
    return None


def plain(text: Text) -> Text:
    """Keep a text from being read as mathematics or TeX, and find fonts for its script."""
    text.set_parse_math(False)
    text.set_usetex(False)
    default = font_manager.get_font(font_manager.findfont(text.get_fontproperties()))
    foreign = [c for c in text.get_text() if ord(c) > 127 and not default.get_char_index(ord(c))]
    text.set_fontfamily(
        [*text.get_fontfamily(), *sorted(set(filter(None, map(_font_for, foreign))))]
    )
    return text


def legend(
    ax: Axes | Figure, handles: Sequence[Artist], labels: Sequence[str], **placing: Any
) -> None:
    """Add a legend. Labels are set afterwards, because matplotlib gives "_" a meaning."""
    box = ax.legend(handles, ["x"] * len(handles), frameon=False, fontsize="small", **placing)
    plain(box.get_title())
    for text, label in zip(box.get_texts(), labels, strict=True):
        text.set_text(label)
        plain(text)


def save_figure(figure: Figure, target: Path | io.StringIO) -> None:
    """Write PNG, SVG or PDF, as a file's name says. In the last two, text stays text."""
    kind = target.suffix[1:] if isinstance(target, Path) else "svg"
    settings = {"svg.fonttype": "none", "svg.hashsalt": "fixed", "pdf.fonttype": 42}
    # Without a date and the like, the same figure always gives the same file.
    omitted = {"svg": ("Creator", "Date", "Format", "Type"), "pdf": ("CreationDate",)}
    with mpl.rc_context(settings), warnings.catch_warnings():  # type: ignore[arg-type]
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure.savefig(target, format=kind, dpi=130, metadata=dict.fromkeys(omitted.get(kind, ())))


def svg_of(figure: Figure) -> str:
    """A figure as an element for a page."""
    save_figure(figure, text := io.StringIO())
    svg = text.getvalue()
    return svg[svg.index("<svg") :]
