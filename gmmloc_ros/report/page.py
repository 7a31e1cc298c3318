"""Putting a report's data and scripts into one file."""

import json
from importlib.resources import files
from pathlib import Path
from string import Template
from typing import Any

from gmmloc_ros.errors import OutputError

Table = list[list[str]]
_SHARED_SCRIPTS = ("charts.js", "scene.js", "page.js")


def write_page(path: Path, kind: str, data: dict[str, Any]) -> Path:
    """`kind` names the page's own sections and script. `data` has a title, findings and tables."""
    # Without a "<", no name can end the script element that holds the data.
    text = json.dumps(data, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")
    script = "\n".join(map(_asset, (*_SHARED_SCRIPTS, f"{kind}.js")))
    page = Template(_asset("page.html")).substitute(
        sections=_asset(f"{kind}.html"), data=text, script=script
    )
    partial = path.with_name(f".{path.name}")
    try:
        partial.write_text(page, "utf-8")
        partial.replace(path)
    except OSError as error:
        raise OutputError(f"cannot write {path}: {error.strerror}") from error
    return path


def _asset(name: str) -> str:
    return (files("gmmloc_ros.report") / name).read_text("utf-8")
