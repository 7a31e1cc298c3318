import struct
from contextlib import suppress

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gmmloc_ros.errors import InputError
from gmmloc_ros.io.recordings.bags import salvage
from gmmloc_ros.io.recordings.bags.storage import Bag
from gmmloc_ros.io.recordings.open import open_recording

FILES = ["ros1", "ros1-lz4", "ros1-bz2", "sqlite3", "mcap", "mcap-storage"]


def file_of(bag):
    return bag if bag.is_file() else next(file for file in bag.iterdir() if file.suffix != ".yaml")


@pytest.mark.parametrize("kind", [*FILES, "sqlite3-file", "sqlite3-message"])
def test_a_bag_gives_what_its_folder_gives(draft, euroc, tmp_path, contents, caplog, kind):
    recording = open_recording(draft(kind).stereo().write(tmp_path / "bag"), euroc)
    assert contents(recording) == contents(open_recording(euroc)) == contents(recording)
    assert (recording.frame_count, recording.has_imu) == (10, True)
    assert not caplog.text


@pytest.mark.parametrize("kind", ["sqlite3", "mcap"])
def test_a_split_bag_needs_no_metadata(draft, euroc, tmp_path, contents, kind):
    whole = sorted(draft(kind).stereo().messages)
    (tmp_path / "split").mkdir()
    for number, messages in (2, whole[:100]), (10, whole[100:]):
        part = draft(kind)
        part.messages = messages
        file = file_of(part.write(tmp_path / f"part_{number}"))
        file.rename(tmp_path / "split" / file.name)
    assert contents(open_recording(tmp_path / "split", euroc)) == contents(open_recording(euroc))


@pytest.mark.parametrize("kind", FILES)
def test_a_cut_off_bag_is_read_as_far_as_it_goes(draft, euroc, tmp_path, contents, caplog, kind):
    bag = draft(kind).stereo(80)
    bag.messages += [[time + 10**10, *rest] for time, *rest in bag.messages] * 2  # several chunks
    bag = bag.write(tmp_path / "bag")
    whole = [record.data for record in Bag(bag).records(["/cam0/image_raw"])]
    file_of(bag).write_bytes(file_of(bag).read_bytes()[: int(file_of(bag).stat().st_size * 0.9)])
    part = [record.data for record in Bag(bag).records(["/cam0/image_raw"])]
    assert 0.3 * len(whole) < len(part) < len(whole)
    assert part == whole[: len(part)]
    assert "cut off" in caplog.text
    assert sum(event[0] == "frame" for event in contents(open_recording(bag, euroc))) == len(part)


@pytest.mark.parametrize("kind", ["ros1", "sqlite3", "mcap"])
def test_a_frame_can_be_decoded_long_after_it_was_streamed(draft, euroc, flight, tmp_path, kind):
    bag = draft(kind).stereo(80)
    for message in bag.messages[:80]:
        message[0] -= message[0] % 10**8  # recorded two at a time
    events = open_recording(bag.write(tmp_path / "bag"), euroc).events()
    frames = [event for event in events if hasattr(event, "decode")]
    for index in 3, 2, 1, 79:
        assert (frames[index].decode().images == flight.images[index]).all()


@pytest.mark.parametrize(("content", "cause"), [(b"", "empty or cut off"), (b"x" * 99, "is not a")])
def test_what_is_no_bag_is_refused(tmp_path, content, cause):
    (tmp_path / "a.bag").write_bytes(content)
    with pytest.raises(InputError, match=cause):
        open_recording(tmp_path / "a.bag")


@pytest.mark.parametrize(
    ("kind", "scan"), [("ros1", salvage.scan_ros1), ("mcap", salvage.scan_mcap)]
)
def test_a_scan_finds_the_first_messages_wherever_the_cut_is(draft, tmp_path, kind, scan):
    messages = draft(kind).stereo(3)
    file = file_of(messages.write(tmp_path / "bag"))
    content = file.read_bytes()
    whole = [(entry.topic, entry.message_type, entry.load()) for entry in scan(file)]
    assert whole == [tuple(each[1:]) for each in sorted(messages.messages, key=lambda m: m[0])]

    @settings(derandomize=True, database=None, deadline=None, max_examples=40)
    @given(st.integers(0, len(content)))
    def cut_at(size):
        file.write_bytes(content[:size])
        found = []
        with suppress(EOFError, struct.error):
            found.extend((entry.topic, entry.message_type, entry.load()) for entry in scan(file))
        assert found == whole[: len(found)]

    cut_at()


@pytest.mark.parametrize("kind", ["ros1", "sqlite3", "mcap"])
def test_a_damaged_bag_is_read_in_part_or_refused(draft, euroc, tmp_path, contents, damage, kind):
    file = file_of(draft(kind).stereo(3).write(tmp_path / "bag"))
    content, read = file.read_bytes(), 0
    for seed in range(12):
        file.write_bytes(damage(content, seed))
        with suppress(InputError):
            read += bool(contents(open_recording(file, euroc)))
    assert read >= 6
