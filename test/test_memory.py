import sys

import gtsam
import numpy as np
import psutil
import pytest

from gmmloc_ros.geometry.camera import Camera
from gmmloc_ros.memory import Pages, release_start_up_memory, unchanged_library_pages


def mapping(start, rights, path, changed_kb=0, swapped_kb=0):
    head = f"{start:x}-{start + 4096:x} {rights} 00000000 fe:00 53     {path}"
    return (
        f"{head}\nRss:  4 kB\nAnonymous:  {changed_kb} kB\nSwap: {swapped_kb} kB\nVmFlags: rd mr\n"
    )


def test_only_what_was_never_written_of_the_large_libraries_is_released():
    llvm = "/my venv/llvmlite/libllvmlite.so"
    mappings = [
        mapping(0x1000, "r--p", llvm),
        mapping(0x2000, "r-xp", llvm, changed_kb=4),  # a debugger's breakpoint
        mapping(0x2800, "r-xp", llvm, swapped_kb=4),
        mapping(0x3000, "r--p", llvm),
        mapping(0x4000, "r--p", llvm),  # relocated, though an emulator does not say so
        mapping(0x5000, "---p", llvm),  # a gap up to a 64 kB boundary
        mapping(0x5800, "rw-p", llvm),
        mapping(0x6000, "r--p", llvm),
        mapping(0x7000, "rw-p", ""),
        *(mapping(start, "r-xp", "/home/cv2/libc.so.6") for start in (0x8000, 0x9000)),
    ]
    released = list(unchanged_library_pages("".join(mappings)))
    assert released == [Pages(0x1000, 4096), Pages(0x3000, 4096)]


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux has smaps")
def test_the_libraries_go_on_working_from_their_files():
    def used():
        camera = Camera("radtan", 64, 48, (50.0, 50.0, 32.0, 24.0), (0.1, 0.0, 0.0, 0.0))
        return camera.project(gtsam.Rot3.Rz(0.3).matrix() + np.array([0, 0, 2]))

    before = used()
    release_start_up_memory()
    llvm = [part for part in psutil.Process().memory_maps(False) if "libllvmlite" in part.path]
    assert [part.rss for part in llvm if "x" in part.perms] == [0]
    assert np.array_equal(used(), before)
