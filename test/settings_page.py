"""Prints docs/settings.md from the settings model. `make settings-doc` runs it."""

import json
import sys
from typing import Literal, get_args, get_origin

from pydantic import BaseModel

from gmmloc_ros.config import Settings
from gmmloc_ros.config.variants import DEFAULT_VARIANT, VARIANTS

INTRODUCTION = """\
# Settings

<!-- Made by `make settings-doc` from gmmloc_ros/config. Edit the settings there. -->

The same settings serve config files, `--set`, the Python API and ROS parameters. The defaults are
meant for all data. A variant is applied first, then `--config`, then each `--set`:

```sh
gmmloc localize flight --map map --out run --config drone.yaml --set tracker.coast_s=0.3
```

```yaml
threads: 2
tracker:
  describe: keyframes
```

An unknown name is an error that suggests the nearest one. A run's `settings.yaml` holds every
value that it used, and can be given to `--config`. A name ends in its unit.
"""
_BOUNDS = {"gt": ">", "ge": "≥", "lt": "<", "le": "≤"}


def page():
    lines = [INTRODUCTION, "## Variants\n", "| `--variant` | Sets |", "|---|---|"]
    for name, changes in VARIANTS.items():
        sets = ", ".join(f"`{key}={_text(value)}`" for key, value in changes.items())
        lines.append(
            f"| `{name}` | {'Nothing: the default' if name == DEFAULT_VARIANT else sets} |"
        )
    return "\n".join([*lines, *_section(Settings(), "")]) + "\n"


def _section(model, prefix):
    yield f"\n## {prefix.rstrip('.') or 'General'}\n"
    yield "| Setting | Default | Allowed | Meaning |\n|---|---|---|---|"
    for name, value in model:
        if not isinstance(value, BaseModel):
            field = type(model).model_fields[name]
            meaning = " ".join(field.description.split()).replace("|", "\\|")
            yield f"| `{prefix}{name}` | `{_text(value)}` | {_allowed(field)} | {meaning} |"
    for name, value in model:
        if isinstance(value, BaseModel):
            yield from _section(value, f"{prefix}{name}.")


def _allowed(field):
    if get_origin(field.annotation) is Literal:
        return ", ".join(f"`{choice}`" for choice in get_args(field.annotation))
    return ", ".join(
        f"{sign} {getattr(bound, name):g}"
        for bound in field.metadata
        for name, sign in _BOUNDS.items()
        if hasattr(bound, name)
    )


def _text(value):
    return value if value and isinstance(value, str) else json.dumps(value)


if __name__ == "__main__":
    sys.stdout.buffer.write(page().encode())
