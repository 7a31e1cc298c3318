"""The XML of OpenCV's `FileStorage`, as the data that its YAML would give."""

from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from gmmloc_ros.errors import InputError
from gmmloc_ros.io.limits import MAX_YAML_BYTES
from gmmloc_ros.io.text.encodings import open_text, plain


def read_opencv_xml(path: Path) -> dict[str, Any]:
    """Each top-level entry: a text, or a list of texts for a matrix or a sequence."""
    with open_text(path) as stream:
        text = plain(stream.read(MAX_YAML_BYTES + 1))
    if len(text) > MAX_YAML_BYTES:
        raise InputError(f"{path} is over the limit of {MAX_YAML_BYTES:,} bytes for XML")
    if "<!DOCTYPE" in text:  # its entities could expand without bound
        raise InputError(f"{path} has a DOCTYPE, which OpenCV does not write")
    try:
        root = ElementTree.fromstring(text.strip().encode(errors="replace").decode())
    except ElementTree.ParseError as error:
        raise InputError(f"{path}: bad XML: {error}") from error
    words = {entry.tag: (entry.findtext("data") or entry.text or "").split() for entry in root}
    return {key: value[0].strip('"') if len(value) == 1 else value for key, value in words.items()}
