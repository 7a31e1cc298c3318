"""Settings from a variant, then a file, then single overrides."""

import difflib
import logging
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ValidationError

from gmmloc_ros.config import Settings
from gmmloc_ros.config.variants import DEFAULT_VARIANT, VARIANTS
from gmmloc_ros.errors import InputError
from gmmloc_ros.io.text.encodings import plain, quoted
from gmmloc_ros.io.text.yaml import parse_yaml, read_yaml

log = logging.getLogger(__name__)


def load_settings(
    config: Path | None = None,
    overrides: Sequence[str] | Mapping[str, Any] = (),
    variant: str = DEFAULT_VARIANT,
) -> Settings:
    """`overrides` are `section.name=value` texts, or a mapping with nested or dotted names."""
    if variant not in VARIANTS:
        raise InputError(f"unknown variant {quoted(variant)}; use one of {', '.join(VARIANTS)}")
    defaults = dict(_defaults(Settings()))
    given = _checked(VARIANTS[variant], defaults, "")
    if config is not None:
        given |= _checked(_read_config(Path(config)), defaults, f"{config}: ")
        if undone := [name for name, value in VARIANTS[variant].items() if given[name] != value]:
            log.warning("%s overrules the variant %s in %s", config, variant, ", ".join(undone))
    if not isinstance(overrides, Mapping):
        overrides = dict(_parse_override(text, defaults) for text in overrides)
    given |= _checked(overrides, defaults, "")
    nested: dict[str, Any] = {}
    for name, value in given.items():
        *sections, leaf = name.split(".")
        level = nested
        for section in sections:
            level = level.setdefault(section, {})
        level[leaf] = value
    try:
        return Settings.model_validate(nested)
    except ValidationError as error:
        first = error.errors()[0]
        name = ".".join(map(str, first["loc"]))
        cause = first["msg"][0].lower() + first["msg"][1:]
        raise InputError(f"setting {name} cannot be {quoted(first['input'])}: {cause}") from error


def nearest_name(name: str, known: Iterable[str]) -> str | None:
    """The known dotted name that was most likely meant, even from the wrong section."""

    def likeness(candidate: str) -> float:
        whole = difflib.SequenceMatcher(None, name.lower(), candidate).ratio()
        leaves = name.lower().rpartition(".")[2], candidate.rpartition(".")[2]
        leaf = difflib.SequenceMatcher(None, *leaves).ratio()
        return max(whole, 0.9 * leaf + 0.1 * whole)

    best = max(known, key=likeness, default=None)
    return best if best is not None and likeness(best) >= 0.5 else None


def _defaults(model: BaseModel, prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in model:
        if isinstance(value, BaseModel):
            yield from _defaults(value, f"{prefix}{name}.")
        else:
            yield prefix + name, value


def _read_config(path: Path) -> Mapping[str, Any]:
    data = read_yaml(path)
    if data is not None and not isinstance(data, dict):
        raise InputError(f"{path} must hold 'name: value' lines, with a space after each colon")
    return data or {}


def _parse_override(text: str, defaults: dict[str, Any]) -> tuple[str, Any]:
    name, equals, value = (part.strip() for part in plain(text).partition("="))
    if not equals:
        raise InputError(f"a setting is given as NAME=VALUE, not {quoted(text)}")
    if isinstance(defaults.get(name), str) and not value.startswith(("'", '"')):
        return name, value
    return name, parse_yaml(value, f"setting {name}")


def _checked(
    values: Mapping[Any, Any], defaults: dict[str, Any], source: str, prefix: str = ""
) -> dict[str, Any]:
    """The values under dotted names, each of which is a known setting."""
    flat: dict[str, Any] = {}
    for key, value in values.items():
        name = f"{prefix}{key}"
        inside = [known for known in defaults if known.startswith(f"{name}.")]
        if name in defaults:
            if isinstance(value, bool) and type(defaults[name]) in (int, float):
                raise InputError(f"{source}setting {name} takes a number, not {value}")
            flat[name] = "" if value is None and isinstance(defaults[name], str) else value
        elif isinstance(value, Mapping) and (value or inside):
            flat |= _checked(value, defaults, source, f"{name}.")
        elif inside and value is not None:
            raise InputError(f"{source}{name} is a group of settings, such as {inside[0]}")
        elif not inside:
            nearest = nearest_name(name, defaults)
            hint = f"; did you mean '{nearest}'?" if nearest else ""
            raise InputError(f"{source}unknown setting {quoted(name)}{hint}")
    return flat
