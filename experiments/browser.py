"""A report in headless Chromium: its layout at a given width, and its printed form."""

import html
import json
import os
import re
import shutil
import subprocess
import tempfile
from pathlib import Path

_FLAGS = """--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking
--disable-component-update --disable-sync""".split()
# Chromium's window is never as narrow as a phone, so the page is measured in a frame.
_FRAME = """<!doctype html><meta charset="utf-8"><body style="margin: 0">
<iframe style="border: 0; width: {width}px; height: 100vh" srcdoc="{page}"></iframe>
<output></output>
<script>
const frame = document.querySelector("iframe");
frame.onload = () => {{
  const page = frame.contentDocument, all = (kind) => [...page.querySelectorAll(kind)];
  frame.style.height = page.documentElement.scrollHeight + 50 + "px";
  const size = (e) => parseFloat(frame.contentWindow.getComputedStyle(e).fontSize);
  document.querySelector("output").textContent = JSON.stringify({{
    width: page.documentElement.scrollWidth,
    title: page.querySelector("h1").textContent,
    text: page.body.innerText,
    tags: [...new Set(all("body *").map((e) => e.localName))],
    images: all("img").map((e) => [e.naturalWidth, e.naturalHeight, e.clientWidth]),
    scrolling: all(".table, pre").filter((e) => e.scrollWidth > e.clientWidth + 1)
      .map((e) => e.className),
    least_font: Math.min(...all("p, td, th, pre, figcaption").map(size)),
    answer_bottom: page.querySelector(".answer").getBoundingClientRect().bottom,
  }});
}};
</script>"""


def program() -> str | None:
    return next(filter(None, map(shutil.which, ("chromium", "chromium-browser"))), None)


def _chromium(*arguments: str) -> str:
    as_root = ["--no-sandbox"] * (os.geteuid() == 0)  # it refuses to start otherwise
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as profile:
        command = [str(program()), *_FLAGS, *as_root, f"--user-data-dir={profile}", *arguments]
        return subprocess.run(
            command, capture_output=True, text=True, check=True, timeout=180
        ).stdout


def framed(page: Path, width: int) -> Path:
    path = page.with_name(f"at-{width}.html")
    path.write_text(_FRAME.format(width=width, page=html.escape(page.read_text("utf-8"))), "utf-8")
    return path


def layout(page: Path, width: int) -> dict:
    """What the browser made of the page."""
    dom = _chromium("--dump-dom", framed(page, width).absolute().as_uri())
    return json.loads(html.unescape(re.search(r"<output>(.*?)</output>", dom, re.DOTALL)[1]))


def printed(page: Path) -> Path:
    path = page.absolute().with_suffix(".pdf")
    _chromium("--no-pdf-header-footer", f"--print-to-pdf={path}", page.absolute().as_uri())
    return path
