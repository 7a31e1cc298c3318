"""Giving back the memory that only starting up has needed.

Loading LLVM, GTSAM's bindings and ONNX Runtime pages in over 100 MB of their files, little of
which is used again. Linux would drop those pages only once it ran short.
"""

import ctypes
import mmap
import re
from collections.abc import Iterator
from itertools import groupby, takewhile
from pathlib import Path
from typing import NamedTuple

_MAPPINGS = Path("/proc/self/smaps")
_LARGE_LIBRARY = re.compile(
    r"\n(?P<start>[0-9a-f]+)-(?P<end>\w+) (?P<rights>r..)p [^/\n]*"
    r"(?P<path>/.*/(?:lib)?(?:llvmlite|gtsam|onnxruntime|cv2)[^/\n]*\.so[.\d]*)\n"
    r"(?:[A-Z].*\n)*?Anonymous: +(?P<changed_kb>\d+).*\n"
    r"(?:[A-Z].*\n)*?Swap: +(?P<swapped_kb>\d+)"
)


class Pages(NamedTuple):
    start: int
    size: int


def release_start_up_memory() -> None:
    """Return the heap's free pages, and unmap the large libraries' code until it is run again.

    No value is lost: those pages are never written, so they come back from their files.
    """
    try:
        mappings, libc = _MAPPINGS.read_text(errors="replace"), ctypes.CDLL(None)
        libc.malloc_trim(ctypes.c_size_t(0))
    except (OSError, AttributeError):  # not Linux with glibc
        return
    for start, size in unchanged_library_pages(mappings):
        libc.madvise(ctypes.c_void_p(start), ctypes.c_size_t(size), mmap.MADV_DONTNEED)


def unchanged_library_pages(mappings: str) -> Iterator[Pages]:
    """The code and constants of the large libraries, from the text of `smaps`."""
    for _, parts in groupby(_LARGE_LIBRARY.finditer("\n" + mappings), lambda part: part["path"]):
        fixed = list(takewhile(lambda part: "w" not in part["rights"], parts))
        # The loader wrote to the last before it locked it, which an emulator may not report.
        for part in fixed[:-1]:
            if not int(part["changed_kb"]) + int(part["swapped_kb"]):
                start = int(part["start"], 16)
                yield Pages(start, int(part["end"], 16) - start)
