"""What the pictures share: a figure that needs no pyplot, colours, and safe text."""

from __future__ import annotations

import io
import re
from typing import TypedDict

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.gridspec import SubplotSpec
from numpy.typing import NDArray

from optdsl.market.book import Book
from optdsl.util.tables import printable

Array = NDArray[np.floating]

BLUE = "#1f6fb2"
ORANGE = "#d9622b"
GREEN = "#2a9d6f"
GREY = "#b8bec6"
INK = "#30343a"


class _Plain(TypedDict):
    parse_math: bool
    usetex: bool


PLAIN: _Plain = {"parse_math": False, "usetex": False}
"""For any text that holds a user's words, in which $ and \\ mean only themselves."""

_ADDRESS = re.compile(r"\b((?:0x)?[0-9a-fA-F]{4})[0-9a-fA-F]{30,}([0-9a-fA-F]{4})\b")
_UNDATED = {"svg": {"Date": None}, "pdf": {"CreationDate": None}}
"""Without a date, the same picture gives the same bytes."""


class Picture(Figure):
    """A notebook shows a plain Figure only once pyplot has been started. This one shows itself."""

    def encoded(self, file_format: str) -> bytes:
        out = io.BytesIO()
        self.savefig(out, format=file_format, metadata=_UNDATED.get(file_format))
        return out.getvalue()

    def _repr_png_(self) -> bytes:
        return self.encoded("png")

    def headline(self, book: Book | None, finding: str) -> None:
        """A picture gets passed round, so it names the market but never a file's path."""
        words = finding[:1].upper() + finding[1:]
        if book is not None and book.title not in ("book", book.origin.file):
            words = f"{short(book.title, 36)}: {finding}"
        self.suptitle(words, x=0.01, ha="left", fontsize=11, fontweight="bold", color=INK, **PLAIN)

    def panel(self, position: int | SubplotSpec = 111, *, x: str = "", y: str = "", title: str = "") -> Axes:
        """New axes in the house style, with the labels `x` and `y`."""
        axes = self.add_subplot(position)
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(color="#eceef1")
        axes.set_axisbelow(True)
        axes.tick_params(labelsize=8)
        axes.ticklabel_format(useOffset=False)
        axes.set_xlabel(x, fontsize=9, **PLAIN)
        axes.set_ylabel(y, fontsize=9, **PLAIN)
        axes.set_title(title, fontsize=10, **PLAIN)
        return axes

    def key(self, columns: int = 5) -> None:
        """One legend for all panels, below them, where it hides nothing."""
        self.legend(loc="outside lower center", ncols=columns, frameon=False, fontsize=9, columnspacing=1.4)

    def blank(self, book: Book, reason: str) -> None:
        """Say only why there is nothing to draw."""
        self.set_size_inches(8, 0.6)
        self.headline(book, reason)


def short(text: str, most: int = 24) -> str:
    """Both ends are kept, because long names tend to differ at the end."""
    text = printable(_ADDRESS.sub(r"\1..\2", text))
    if len(text) <= most:
        return text
    kept = most // 2 - 1
    return f"{text[:kept]}..{text[-kept:]}"


def number(value: float) -> str:
    if 1e4 <= abs(value) < 1e9:
        return f"{value:,.0f}"
    return f"{value + 0.0:.5g}"
