"""Tables as text and as HTML."""

import html
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxsmooth._frames.data.text import short_text

WIDTH = 80
_MOST_SHOWN = 40  # rows of a result
_LEFT, _RIGHT = ' style="text-align:left"', ' style="text-align:right"'


class Cells(NamedTuple):
    """A table of texts: numbers between a first column of names and a last one of remarks."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    footer: str = ""

    def lines(self, least: int = 0) -> list[str]:
        """The names take at least so many characters."""
        shown = [self.header, *self.rows]
        first, *widths, _ = (max(map(len, column)) for column in zip(*shown, strict=True))
        lines = []
        for name, *numbers, remark in shown:
            cells = (cell.rjust(max(w, 6)) for cell, w in zip(numbers, widths, strict=True))
            lines.append("  ".join([name.ljust(max(first, least)), *cells, remark]).rstrip())
        return lines + [self.footer] * bool(self.footer)

    def html(self) -> str:
        def line(cells: Sequence[str], tag: str) -> str:
            sides = [_LEFT, *[_RIGHT] * (len(cells) - 2), _LEFT]
            pairs = zip(sides, cells if remarks else cells[:-1], strict=False)
            return f"<tr>{''.join(f'<{tag}{s}>{html.escape(c)}</{tag}>' for s, c in pairs)}</tr>"

        remarks = any(row[-1] for row in self.rows)
        body = "\n".join(line(row, "td") for row in self.rows)
        table = f"<table><thead>{line(self.header, 'th')}</thead><tbody>\n{body}\n</tbody></table>"
        return table + paragraphs([self.footer])


def paragraphs(texts: Iterable[str]) -> str:
    return "".join(f"<p>{html.escape(text)}</p>" for text in texts if text)


def page(*parts: str) -> str:
    """Notebooks would otherwise set the text between two dollar signs as mathematics."""
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def p_text(p: float) -> str:
    """Far in its tail no approximate distribution deserves digits."""
    return "" if np.isnan(p) else "<1e-16" if p < 1e-16 else f"{p:.3g}"


def _texts(name: str, values: np.ndarray) -> list[str]:
    if values.dtype.kind != "f":
        return [short_text(value) for value in values]
    if name == "p":
        return [p_text(p) for p in values]
    digits = 4 if name.startswith("df") else 6
    return [f"{value:.{digits}g}".replace("nan", "NaN") for value in values]


def cells_of(columns: Mapping[str, Any], remarks: Sequence[str] | None = None) -> Cells:
    """The first rows of a result."""
    arrays = {name: np.asarray(values) for name, values in columns.items()}
    count = len(next(iter(arrays.values())))
    shown = count if count <= _MOST_SHOWN else _MOST_SHOWN // 2
    texts = [_texts(name, values[:shown]) for name, values in arrays.items()]
    rows = list(zip(*texts, remarks[:shown] if remarks else [""] * shown, strict=True))
    footer = f"... and {count - shown:,} more rows, in to_frame()" * (shown < count)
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
    """One that prints as that table, too."""

    def __repr__(self) -> str:
        notes = (line for note in self._notes() for line in textwrap.wrap(note, WIDTH))
        return "\n".join([*self._cells().lines(), *notes])
