import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gmmloc_ros.errors import InputError
from gmmloc_ros.io.recordings.bags import unpacking
from gmmloc_ros.io.recordings.bags.unpacking import bz2, lz4, zstd
from gmmloc_ros.io.recordings.open import open_recording

PACKERS = {"bz2": bz2.compress, "lz4": lz4.frame.compress, "zstd": zstd.compress}


@settings(derandomize=True, database=None, deadline=None, max_examples=60)
@given(st.sampled_from(list(PACKERS)), st.lists(st.binary(), min_size=1, max_size=3), st.data())
def test_frames_are_joined_and_a_cut_one_never_passes_for_whole(name, parts, data):
    packed = b"".join(map(PACKERS[name], parts))
    assert unpacking.unpack(name, packed) == b"".join(parts)
    with suppress(EOFError):
        start = unpacking.unpack(name, packed[: data.draw(st.integers(0, len(packed) - 1))])
        assert start in [b"".join(parts[:count]) for count in range(len(parts))]


@pytest.mark.parametrize("kind", ["ros1-lz4", "ros1-bz2", "mcap-storage", "sqlite3-message"])
def test_a_chunk_over_the_limit_is_refused(draft, euroc, tmp_path, monkeypatch, kind):
    path = draft(kind).stereo().write(tmp_path / "bag")
    monkeypatch.setattr(unpacking, "MAX_CHUNK_BYTES", 2000)
    with pytest.raises(InputError, match="compressed chunk is over the limit"):
        open_recording(path, euroc)


def test_a_compressed_file_cannot_fill_the_disk(tmp_path):
    (tmp_path / "a.db3.zstd").write_bytes(zstd.compress(bytes(2**25)))
    with pytest.raises(InputError, match="limit of 1000 times its own size"):
        open_recording(tmp_path)


@pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory is Linux's")
def test_a_message_of_16_gib_is_refused_within_half_a_gib(draft, tmp_path):
    bag = draft("sqlite3").camera("/cam/image_raw", count=1)
    bag.messages[0][3] = zstd.compress(bytes(2**24)) * 1024
    code = (
        "import resource, sys, psutil; import gmmloc_ros.io.recordings.bags.recording;"
        "from gmmloc_ros.io.recordings.open import open_recording;"
        "cap = psutil.Process().memory_info().vms + 2**29;"
        "resource.setrlimit(resource.RLIMIT_AS, (cap, cap)); open_recording(sys.argv[1])"
    )
    command = [sys.executable, "-c", code, bag.write(tmp_path / "bag")]
    run = subprocess.run(command, capture_output=True, text=True, cwd=Path(__file__).parents[4])
    assert "over the limit of 256 MiB" in run.stderr.splitlines()[-1]
