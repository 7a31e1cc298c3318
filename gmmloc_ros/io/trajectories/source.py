"""Where poses are, and what their file cannot say: `FILE:NAME:key=value`."""

import os
import re
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path

from gmmloc_ros.errors import InputError
from gmmloc_ros.io.text.encodings import quoted

_OPTIONS = {
    "columns": (r".+", "names between commas"),
    "start": (r"-?\d{1,10}(\.\d{0,30})?", "seconds"),
    "rate": (r"[1-9]\d{0,5}(\.\d{0,30})?|0\.\d{0,3}[1-9]\d{0,30}", "hertz"),
    "euler": (r"(?i)xyz|xzy|yxz|yzx|zxy|zyx|helical", "an order such as zyx, or helical"),
    "parent": (r".+", "a frame"),
}


@dataclass(frozen=True)
class PoseSource:
    """`name` is a topic, a TF frame or a rigid body. The rest are the options of that name."""

    path: Path
    name: str = ""
    columns: tuple[str, ...] = ()
    start_ns: int | None = None
    rate_hz: float | None = None
    euler: str = ""
    parent: str = ""

    @classmethod
    def of(cls, given: Path) -> "PoseSource":
        """A path that exists is never split, whatever it holds."""
        text = str(given)
        ends = [len(text), *(colon.start() for colon in re.finditer(":", text))]
        end = max((end for end in ends if os.path.exists(text[:end])), default=len(text))  # noqa: PTH110
        path = Path(text[:end])
        parts = [part for part in text[end:].split(":") if part]
        options = dict(part.split("=", 1) for part in parts if "=" in part)
        for key, value in options.items():
            if key not in _OPTIONS:
                raise InputError(f"{path}: {quoted(key)} is none of {', '.join(_OPTIONS)}")
            pattern, wanted = _OPTIONS[key]
            if not re.fullmatch(pattern, value):
                raise InputError(f"{path}: {key}= takes {wanted}, not {quoted(value)}")
        return cls(
            path,
            name=":".join(part for part in parts if "=" not in part),
            columns=tuple(options["columns"].split(",")) if "columns" in options else (),
            start_ns=round(Decimal(options["start"]) * 10**9) if "start" in options else None,
            rate_hz=float(options["rate"]) if "rate" in options else None,
            euler=options.get("euler", "").lower(),
            parent=options.get("parent", ""),
        )
