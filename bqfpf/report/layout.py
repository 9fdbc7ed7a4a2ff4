"""Headings, tables and sentences, set as text or as HTML."""

import math
import textwrap
from collections.abc import Sequence
from functools import partial
from html import escape
from typing import Any, NamedTuple

import numpy as np

_WIDTH = 100  # of text
_MOST_UNSTACKED, _MOST_UNBROKEN = 2, 12  # columns that fit a phone; rows that stay on one sheet
_LONGEST_WORD = 24  # a longer one may be broken, so that its table fits the page


class Section(NamedTuple):
    title: str = ""
    text: str = ""
    rows: Sequence[Sequence[str]] = ()  # the first holds the headings
    notes: Sequence[str] = ()
    code: Sequence[str] = ()  # set as it is written
    dense: bool = False  # whether the table is a long list of numbers


def as_text(sections: Sequence[Section]) -> str:
    blocks = []
    for title, text, rows, notes, code, _ in sections:
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        table = ["   ".join(map(str.ljust, row, widths)) for row in rows]
        wrapped = [line for note in notes for line in textwrap.wrap(note, _WIDTH - 2)]
        lines = [title, text, *(f"  {line}".rstrip() for line in (*code, *table, *wrapped))]
        blocks.append("\n".join(filter(None, lines)))
    return "\n\n".join(blocks)


def as_html(sections: Sequence[Section]) -> str:
    def tagged(tag: str, text: str) -> list[str]:
        return [f"<{tag}>{escape(text)}</{tag}>"] * bool(text)

    parts = []
    for title, text, rows, notes, code, dense in sections:
        parts += [*tagged("h3", title), *tagged("p", text), *tagged("pre", "\n".join(code))]
        parts += [_table(rows, dense)] if rows else []
        parts += [paragraph for note in notes for paragraph in tagged("p", note)]
    return "\n".join(parts)


def _table(rows: Sequence[Sequence[str]], dense: bool) -> str:
    """Its classes and labels are for the report's style sheet."""

    def cell(tag: str, text: str, label: str = "") -> str:
        is_long = max(map(len, text.split()), default=0) > _LONGEST_WORD
        attributes = ' class="long"' * is_long + f' data-label="{escape(label)}"' * bool(label)
        return f"<{tag}{attributes}>{escape(text)}</{tag}>"

    columns = [column for column in zip(*rows, strict=True) if any(column[1:])]
    headings, *body = zip(*columns, strict=True) if columns else rows
    head = "".join(cell("th", text) for text in headings)
    lines = ("".join(map(partial(cell, "td"), row, headings)) for row in body)
    kind = "stacked" if len(headings) > _MOST_UNSTACKED else ""
    kind = "dense" if dense else kind + " short" * (len(body) <= _MOST_UNBROKEN)
    table = f"<thead><tr>{head}</tr></thead><tbody><tr>{'</tr><tr>'.join(lines)}</tr></tbody>"
    return f'<div class="table {kind}"><table>{table}</table></div>'


def plain(data: Any) -> Any:
    """For JSON, which has no infinity, though the reliability index of zero is."""
    if isinstance(data, dict):
        return {str(key): plain(value) for key, value in data.items()}
    if isinstance(data, np.ndarray | np.generic):
        return plain(data.tolist())
    if isinstance(data, list | tuple):
        return [plain(value) for value in data]
    return None if isinstance(data, float) and not math.isfinite(data) else data
