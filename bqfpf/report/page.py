"""One HTML file to hand on, with its figures inside it."""

import base64
from collections.abc import Mapping, Sequence
from html import escape
from pathlib import Path

from bqfpf.core.files import write_text
from bqfpf.report.layout import Section, as_html

_CAPTIONS = {
    "inputs": "The inputs as p-boxes. If the intervals hold, each distribution is in its band.",
    "sobol": "What to measure next: narrowing the top interval narrows the bounds most.",
    "components": "How the result moves with each parameter, averaged over the others.",
    "pairs": "What two parameters do together, beyond what each does alone.",
    "response": "Bounds on the distribution function of g.",
    "path": "The designs that were tried, over the worst-case failure probability.",
    "tradeoff": "What a stricter or a looser target would cost. Only the star has been checked.",
    "convergence": "How the estimate settled.",
}
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2430; max-width: 62em; margin: 2em auto;
       padding: 0 1em }
h1, h3, p { overflow-wrap: anywhere }
table { border-collapse: collapse; margin: 1em 0; font-variant-numeric: tabular-nums;
        display: block; overflow-x: auto }
th, td { padding: .3em .9em .3em 0; text-align: left; border-bottom: 1px solid #d5dae1 }
figure { margin: 2em 0; break-inside: avoid }
figcaption { font-weight: 600; margin-bottom: .5em }
img { max-width: 100%; max-height: 60em }
.warning { background: #fff3cd; border-left: 4px solid #c98a00; padding: .6em 1em }
footer { color: #59636e; border-top: 1px solid #d5dae1; padding-top: 1em }
"""


def write_page(
    path: Path,
    title: str,
    sections: Sequence[Section],
    warnings: Sequence[str],
    figures: Mapping[str, Path],
    origin: Mapping[str, str],
) -> None:
    parts = [
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{escape(title)}</title><style>{_STYLE}</style></head><body>",
        f"<h1>{escape(title)}</h1>",
        *(f'<p class="warning"><b>Warning.</b> {escape(warning)}</p>' for warning in warnings),
        as_html(sections),
    ]
    for name, caption in _CAPTIONS.items():
        if name in figures:
            data = base64.b64encode(figures[name].read_bytes()).decode()
            image = f'<img alt="{caption}" src="data:image/png;base64,{data}">'
            parts.append(f"<figure><figcaption>{caption}</figcaption>{image}</figure>")
    made = ", ".join(f"{name} {value}" for name, value in origin.items())
    parts.append(f"<footer>Made with {escape(made)}.</footer></body></html>\n")
    write_text(path, "\n".join(parts))
