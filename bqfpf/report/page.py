"""One HTML file to hand on, with its figures inside it. It loads nothing and runs nothing."""

import base64
from collections.abc import Sequence
from html import escape
from importlib.resources import files
from pathlib import Path
from typing import NamedTuple

from bqfpf.core.files import write_text
from bqfpf.report.layout import Section, as_html

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_SIGNATURES = "Prepared by", "Checked by"


class Picture(NamedTuple):
    path: Path
    caption: str


Part = Section | Picture


class Chapter(NamedTuple):
    title: str
    parts: Sequence[Part]


class Page(NamedTuple):
    title: str
    author: str
    date: str
    answer: str
    verdict: str  # a class of the style sheet
    warnings: Sequence[str]
    chapters: Sequence[Chapter]


def write_page(path: Path, page: Page) -> None:
    style = (files("bqfpf.report") / "page.css").read_text("utf-8")
    byline = ", ".join(filter(None, [page.author, page.date]))
    parts = [
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{escape(page.title)}</title><style>\n{style}</style></head><body>",
        f'<h1>{escape(page.title)}</h1><p class="byline">{escape(byline)}</p>',
        f'<p class="answer {page.verdict}">{escape(page.answer)}</p>',
        *(f'<p class="warning"><b>Warning.</b> {escape(text)}</p>' for text in page.warnings),
    ]
    for title, contents in page.chapters:
        if contents:
            parts += [f"<h2>{escape(title)}</h2>"] * bool(title)
            parts += [_figure(p) if isinstance(p, Picture) else as_html([p]) for p in contents]
    names = zip(_SIGNATURES, (page.author, ""), strict=True)
    boxes = (f"<p>{role} {escape(name)}<span>Signature and date</span></p>" for role, name in names)
    parts.append(f"<footer>{''.join(boxes)}</footer></body></html>\n")
    write_text(path, "\n".join(parts))


def _figure(picture: Picture) -> str:
    data, caption = base64.b64encode(picture.path.read_bytes()).decode(), escape(picture.caption)
    image = f'<img alt="{caption}" src="data:image/png;base64,{data}">'
    return f"<figure>{image}<figcaption>{caption}</figcaption></figure>"
