"""Showing tables of results, as text in a terminal and as HTML in a notebook."""

import html
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxsmooth._frames.data.text import short_text

WIDTH = 80
_MOST_SHOWN = 40  # rows of a result
_NARROWEST = 6  # characters in a column of numbers
_LEFT = ' style="text-align:left"'
_RIGHT = ' style="text-align:right"'


class Cells(NamedTuple):
    """A table of formatted cells. Each row has a name, then some numbers, and last a remark."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    footer: str = ""

    def lines(self, least: int = 0) -> list[str]:
        """The table as lines of text. The column of names is at least `least` characters wide."""
        rows = [self.header, *self.rows]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        name_width = max(widths[0], least)
        number_widths = [max(width, _NARROWEST) for width in widths[1:-1]]
        lines = []
        for name, *numbers, remark in rows:
            cells = [cell.rjust(width) for cell, width in zip(numbers, number_widths, strict=True)]
            lines.append("  ".join([name.ljust(name_width), *cells, remark]).rstrip())
        if self.footer:
            lines.append(self.footer)
        return lines

    def html(self) -> str:
        """The table as HTML. The column of remarks is left out if it is empty."""
        has_remarks = any(row[-1] for row in self.rows)

        def html_row(cells: Sequence[str], tag: str) -> str:
            styles = [_LEFT, *[_RIGHT] * (len(cells) - 2), _LEFT]
            shown = cells if has_remarks else cells[:-1]
            elements = [
                f"<{tag}{style}>{html.escape(cell)}</{tag}>"
                for style, cell in zip(styles, shown, strict=False)
            ]
            return f"<tr>{''.join(elements)}</tr>"

        head = html_row(self.header, "th")
        body = "\n".join(html_row(row, "td") for row in self.rows)
        table = f"<table><thead>{head}</thead><tbody>\n{body}\n</tbody></table>"
        return table + paragraphs([self.footer])


def paragraphs(texts: Iterable[str]) -> str:
    return "".join(f"<p>{html.escape(text)}</p>" for text in texts if text)


def page(*parts: str) -> str:
    """The parts as one block of HTML, in which a notebook does not take $...$ for mathematics."""
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def p_text(p: float) -> str:
    """A p-value as text. A tiny one gets no digits, as the distributions are approximate."""
    if np.isnan(p):
        return ""
    if p < 1e-16:
        return "<1e-16"
    return f"{p:.3g}"


def _formatted(name: str, values: np.ndarray) -> list[str]:
    if values.dtype.kind != "f":
        return [short_text(value) for value in values]
    if name in ("p", "q"):
        return [p_text(p) for p in values]
    digits = 4 if name.startswith("df") else 6
    return [f"{value:.{digits}g}".replace("nan", "NaN") for value in values]


def cells_of(columns: Mapping[str, Any], remarks: Sequence[str] | None = None) -> Cells:
    """The columns of a result as a table. Of a long result only the first rows are shown."""
    arrays = {name: np.asarray(values) for name, values in columns.items()}
    n_rows = len(next(iter(arrays.values())))
    n_shown = n_rows
    footer = ""
    if n_rows > _MOST_SHOWN:
        n_shown = _MOST_SHOWN // 2
        footer = f"... and {n_rows - n_shown:,} more rows, in to_frame()"
    texts = [_formatted(name, values[:n_shown]) for name, values in arrays.items()]
    shown_remarks = remarks[:n_shown] if remarks else [""] * n_shown
    rows = list(zip(*texts, shown_remarks, strict=True))
    return Cells([*arrays, ""], rows, footer)


class Tabular:
    """A result that shows as a table in a notebook."""

    def _cells(self) -> Cells:
        raise NotImplementedError

    def _notes(self) -> Sequence[str]:
        return ()

    def _repr_html_(self) -> str:
        return page(self._cells().html(), paragraphs(self._notes()))


class Printed(Tabular):
    """A result that shows as a table in a notebook, and prints as the same table."""

    def __repr__(self) -> str:
        notes = (line for note in self._notes() for line in textwrap.wrap(note, WIDTH))
        return "\n".join([*self._cells().lines(), *notes])
