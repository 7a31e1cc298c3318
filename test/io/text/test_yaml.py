import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gmmloc_ros.errors import InputError
from gmmloc_ros.io.text.yaml import parse_yaml, read_yaml

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=100)
words = st.text("abc 01:#é", max_size=6)
scalars = (
    st.none() | st.booleans() | st.integers(-(10**20), 10**20) | st.floats(-1e30, 1e30) | words
)
documents = st.recursive(scalars, lambda s: st.lists(s) | st.dictionaries(words, s), max_leaves=8)
BOMB = "a0: &a0 [1, 1]\n" + "".join(f"a{i + 1}: &a{i + 1} [*a{i}, *a{i}]\n" for i in range(40))


@seeded
@given(documents)
def test_json_reads_as_itself(data):
    assert parse_yaml(json.dumps(data), "text") == data


@seeded
@given(st.text("a1 \n\t:-[]{},&*!?<|>%'\"\\#\0", max_size=25))
def test_any_text_is_read_or_refused_in_one_line(text):
    try:
        data = parse_yaml(text, "text")
        assert data is None or isinstance(data, str | int | list | dict)
    except InputError as error:
        assert str(error).startswith("text")
        assert "\n" not in str(error)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_the_dialects_of_opencv_and_of_editors_are_read(tmp_path, encoding):
    text = (
        "%YAML:1.0 # calibré\r\n---\r\nsmall: 1e-4\r\nten: 010\r\nsame: &s [1]\r\nagain: *s\r\n"
        "K: !!opencv-matrix\r\n\trows: 1\r\n\tdata: [2., 3]\r\n"
    )
    (tmp_path / "a.yaml").write_bytes(text.encode(encoding))
    expected = {"small": 1e-4, "ten": 10, "same": [1], "again": [1]}
    assert read_yaml(tmp_path / "a.yaml") == expected | {"K": {"rows": 1, "data": [2, 3]}}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("a: !!python/object/apply:builtins.len [[]]", "the tag '!!python/object.*not allowed"),
        ("a: !custom 1", "not allowed"),
        (BOMB, "limit of 20,000 values"),
        ("a: &a [*a]", "names no finished value"),
        ("[" * 5000, "limit of 32 levels"),
        ("#" * 2**21, "limit of 1,048,576 bytes"),
        ("a: 1\nb: 2\na: 3", "line 3: bad YAML: 'a' is given twice"),
        ("a: 1\n---\na: 2", "2 YAML documents"),
    ],
    ids=range(8),
)
def test_anything_but_bounded_plain_data_is_refused(text, cause):
    with pytest.raises(InputError, match=cause):
        parse_yaml(text, "text")
