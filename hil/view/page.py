"""Whole pages. A report is one file that needs no network and can make no request."""

import base64
import hashlib
import os
import platform
from collections.abc import Iterable
from datetime import UTC, datetime
from importlib import metadata, resources
from pathlib import Path

from hil import __version__
from hil.view.blocks import Html, markup, tag


def asset(name: str) -> str:
    return resources.files("hil.view").joinpath("assets", name).read_text(encoding="utf-8")


def plotly_script() -> str:
    bundle = resources.files("plotly").joinpath("package_data", "plotly.min.js")
    return bundle.read_text(encoding="utf-8")


def document(title: str, body: Html, policy: str) -> str:
    """`policy` is what the page may do beyond styling itself, as a Content Security Policy."""
    rules = f"default-src 'none'; style-src 'unsafe-inline'; img-src data: blob:; {policy}"
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<meta http-equiv="Content-Security-Policy" content="{rules}">'
        f'<link rel="icon" href="data:,">{tag("title", title)}'
        f"<style>{asset('style.css')}</style></head>\n<body>{body}</body></html>\n"
    )


def write_report(
    path: str | os.PathLike[str], title: str, subtitle: str, blocks: Iterable[Html]
) -> None:
    """Write the blocks, in order, as one self-contained HTML file. Put the verdict first."""
    scripts = [plotly_script(), asset("charts.js")]
    body = markup(
        tag("header", tag("h1", title), tag("p", subtitle)),
        tag("main", *blocks),
        tag("footer", _imprint()),
        *(tag("script", Html(script)) for script in scripts),
    )
    page = document(title, body, "script-src " + " ".join(map(_fingerprint, scripts)))
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_text(page, encoding="utf-8", newline="\n")


def _fingerprint(script: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()}'"


def _imprint() -> str:
    libraries = ", ".join(f"{name} {metadata.version(name)}" for name in ("numpy", "scipy"))
    return (
        f"Written on {datetime.now(UTC):%Y-%m-%d at %H:%M} UTC by wadc-hil {__version__}, with "
        f"Python {platform.python_version()}, {libraries} on {platform.system()} "
        f"{platform.machine()}."
    )
