"""YAML as plain data: bounded, with no object tags, and in the dialects of OpenCV and editors."""

import re
from pathlib import Path
from typing import Any, ClassVar

import yaml

from gmmloc_ros.errors import InputError
from gmmloc_ros.io.limits import MAX_YAML_BYTES, MAX_YAML_DEPTH, MAX_YAML_VALUES
from gmmloc_ros.io.text.encodings import open_text, plain, quoted

_PREFIX = "tag:yaml.org,2002:"
_TAGS = {_PREFIX + name for name in ("str", "int", "float", "seq", "map", "opencv-matrix")}


class _Loader(yaml.SafeLoader):
    """Reads scalars as YAML 1.2 does: `1e-4` is a number, `010` is ten, and a date is text."""

    yaml_implicit_resolvers: ClassVar[dict[Any, Any]] = {}  # type: ignore[misc]

    def construct_mapping(self, node: Any, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key in (key for key, _ in node.value if isinstance(key, yaml.ScalarNode)):
            if key.value in seen:
                raise _refusal(f"{quoted(key.value)} is given twice", key.start_mark)
            seen.add(key.value)
        return super().construct_mapping(node, deep)


for _name, _pattern in {
    "null": r"~|null|Null|NULL|",
    "bool": r"(?i:true|false)",
    "int": r"[-+]?[0-9]{1,30}",
    "float": r"[-+]?(([0-9]+(\.[0-9]*)?|\.[0-9]+)([eE][-+]?[0-9]+)?|\.(?i:inf))|\.(?i:nan)",
    "merge": r"<<",
}.items():
    _Loader.add_implicit_resolver(_PREFIX + _name, re.compile(rf"(?:{_pattern})\Z"), None)
_CONSTRUCTORS: dict[str, Any] = {
    "int": lambda loader, node: int(loader.construct_scalar(node)),
    "opencv-matrix": yaml.SafeLoader.construct_yaml_map,
}
for _name, _constructor in _CONSTRUCTORS.items():
    _Loader.add_constructor(_PREFIX + _name, _constructor)


def read_yaml(path: Path) -> Any:
    """The file's one document, or None if it is empty. Of an echoed topic, the first message."""
    with open_text(Path(path)) as stream:
        text = stream.read(MAX_YAML_BYTES + 1)
    if header := re.search(r"(?m)^header: *\n +(seq|stamp):", text):
        text = re.split(r"(?m)^---", text[header.start() :], maxsplit=1)[0]
    return parse_yaml(text, str(path))


def parse_yaml(text: str, source: str) -> Any:
    """As `read_yaml`. `source` says in a message where the text is from."""
    if len(text) > MAX_YAML_BYTES:
        raise InputError(f"{source} is over the limit of {MAX_YAML_BYTES:,} bytes for YAML")
    hint = "; indent with spaces, not tabs" if re.search(r"(?m)^ *\t", text) else ""
    if "%YAML:1.0" in text[:200]:  # OpenCV needs no space after a key
        text = re.sub(r"(?m)^([ \t]*[A-Za-z_][\w.]*:)(?=\S)", r"\1 ", text)
    text = re.sub(r"(?m)^%YAML.*", "", plain(text)).expandtabs(4)
    text = re.sub("[\x80-\x9f\ud800-\udfff]", "\ufffd", text)
    try:
        _check_bounds(text)
        documents = [data for data in yaml.load_all(text, _Loader) if data is not None]
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise InputError(f"{source}{line}: bad YAML: {error.problem}{hint}") from error
    except (yaml.YAMLError, ValueError, TypeError, IndexError, OverflowError) as error:
        raise InputError(f"{source}: bad YAML: {str(error).splitlines()[0]}") from error
    if len(documents) > 1:
        raise InputError(f"{source} holds {len(documents)} YAML documents, not one")
    return documents[0] if documents else None


def _check_bounds(text: str) -> None:
    """Count the values as if every alias were written out, before any is built."""
    total = 0
    sizes: dict[str | None, int] = {}
    opened: list[tuple[str | None, int]] = []
    for event in yaml.parse(text, _Loader):
        mark = event.start_mark
        if (tag := getattr(event, "tag", None)) and tag not in _TAGS:
            raise _refusal(f"the tag {quoted(tag.replace(_PREFIX, '!!'))} is not allowed", mark)
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in sizes:
                raise _refusal(f"the alias {quoted(event.anchor)} names no finished value", mark)
            total += sizes[event.anchor]
        elif isinstance(event, yaml.ScalarEvent):
            total += 1
            sizes[event.anchor] = 1
        elif isinstance(event, yaml.CollectionStartEvent):
            opened.append((event.anchor, total))
            total += 1
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, before = opened.pop()
            sizes[anchor] = total - before
        if len(opened) > MAX_YAML_DEPTH:
            raise _refusal(f"nesting is over the limit of {MAX_YAML_DEPTH} levels", mark)
        if total > MAX_YAML_VALUES:
            raise _refusal(f"it is over the limit of {MAX_YAML_VALUES:,} values", mark)


def _refusal(problem: str, mark: Any) -> yaml.MarkedYAMLError:
    return yaml.MarkedYAMLError(problem=problem, problem_mark=mark)
