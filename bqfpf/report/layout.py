"""Headings, tables and sentences, set as text or as HTML."""

import math
from collections.abc import Sequence
from html import escape
from typing import Any, NamedTuple

import numpy as np


class Section(NamedTuple):
    title: str = ""
    text: str = ""
    rows: Sequence[Sequence[str]] = ()  # the first holds the headings
    notes: Sequence[str] = ()


def as_text(sections: Sequence[Section]) -> str:
    blocks = []
    for title, text, rows, notes in sections:
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        table = ["   ".join(map(str.ljust, row, widths)) for row in rows]
        lines = [title, text, *(f"  {line}".rstrip() for line in (*table, *notes))]
        blocks.append("\n".join(filter(None, lines)))
    return "\n\n".join(blocks)


def as_html(sections: Sequence[Section]) -> str:
    def tagged(tag: str, text: str) -> str:
        return f"<{tag}>{escape(text)}</{tag}>"

    parts = []
    for title, text, rows, notes in sections:
        parts += [tagged("h3", title)] * bool(title) + [tagged("p", text)] * bool(text)
        lines = ["".join(tagged("td" if i else "th", c) for c in row) for i, row in enumerate(rows)]
        if lines:
            parts.append(f"<table>{''.join(f'<tr>{line}</tr>' for line in lines)}</table>")
        parts += [tagged("p", note) for note in notes]
    return "\n".join(parts)


def plain(data: Any) -> Any:
    """For JSON, which has no infinity, though the reliability index of zero is."""
    if isinstance(data, dict):
        return {str(key): plain(value) for key, value in data.items()}
    if isinstance(data, np.ndarray | np.generic):
        return plain(data.tolist())
    if isinstance(data, list | tuple):
        return [plain(value) for value in data]
    return None if isinstance(data, float) and not math.isfinite(data) else data
