"""What `rostopic echo` and `ros2 topic echo` print with no option, as a table."""

import re
from pathlib import Path

from gmmloc_ros.errors import InputError
from gmmloc_ros.io.limits import MAX_LINE_CHARACTERS, MAX_TABLE_ROWS, MAX_YAML_DEPTH
from gmmloc_ros.io.text.encodings import filled_lines, open_text, plain
from gmmloc_ros.io.text.tables import Table

_ENTRY = re.compile(r"(\s*)(\w+):\s*(.*?)\s*")
_KEPT = re.compile(r"header/stamp/\w+|child_frame_id|(pose/)+\w+/[xyzw]|transform/\w+/[xyzw]")
_MAX_COLUMNS = 32


def is_echo(path: Path) -> bool:
    with open_text(path) as stream:
        start = plain(stream.read(MAX_LINE_CHARACTERS))
    return all(re.search(rf"(?m)^({key}): *$", start) for key in ("header", "pose|transform"))


def read_echo(path: Path) -> Table:
    """A row for each message, and its fields' paths as the header. Its lines count messages.

    These files outgrow the limits for YAML, and need none of its syntax but the indentation.
    """
    labels: list[str] = []
    lines: list[str] = []
    message: dict[str, str] = {}
    above: list[tuple[int, str]] = []
    with open_text(path) as stream:
        for line in filled_lines(stream, path):
            if line.startswith("---") and message:  # one that lacks this may have been cut off
                labels = labels or list(message)
                lines.append("\t".join(message.get(label, "") for label in labels))
                message = {}
            elif entry := _ENTRY.fullmatch(line):
                depth = len(entry[1])
                above = [each for each in above[:MAX_YAML_DEPTH] if each[0] < depth]
                above.append((depth, entry[2]))
                label = "/".join(key for _, key in above)
                if _KEPT.fullmatch(label) and len(message) < _MAX_COLUMNS:
                    message[label] = entry[3].strip("'\"")
            if len(lines) > MAX_TABLE_ROWS:
                raise InputError(f"{path} is over the limit of {MAX_TABLE_ROWS:,} messages")
    return Table(path, ["\t".join(labels)], "\t", lines, list(range(1, len(lines) + 1)))
