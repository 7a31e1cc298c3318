"""Tables and their stamps, as people save them."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gmmloc_ros.errors import InputError
from gmmloc_ros.io.text import tables
from gmmloc_ros.io.text.columns import Header
from gmmloc_ros.io.text.stamps import format_seconds, read_stamps
from gmmloc_ros.io.text.tables import read_table

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=200)


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "table.csv"

    def table(content, numbers=3):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(path, numbers, "a row")

    return table


@seeded
@given(
    rows=st.lists(st.tuples(*[st.floats(-1e7, 1e7)] * 3), min_size=2, max_size=5),
    start_ns=st.integers(10**18, 2 * 10**18),
    in_seconds=st.booleans(),
    marks=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " .", " ,", "|."]),
    padding=st.sampled_from(["", " "]),
    quote=st.sampled_from(["", '"']),
    title=st.sampled_from([[], ["Vol d'été 2024"], ["2024 flight 3", ""], ["# made by a, b; c"]]),
    header=st.sampled_from([None, "", "#", "# "]),
    blank=st.sampled_from([[], [""], ["  "], [";;;"]]),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]),
)
def test_every_way_of_saving_gives_the_same_values(
    read, rows, start_ns, in_seconds, marks, padding, quote, title, header, blank, newline, encoding
):
    separator, decimal = marks[0] + padding, marks[1]
    stamps = [start_ns + 5_000_001 * i for i in range(len(rows))]
    lines = [*title] + ([] if header is None else [header + separator.join("txyz")])
    for stamp, row in zip(stamps, rows, strict=True):
        cells = [format_seconds(stamp) if in_seconds else str(stamp), *map(repr, row)]
        lines += [separator.join(quote + c.replace(".", decimal) + quote for c in cells), *blank]
    table = read(newline.join(lines).encode(encoding), 4)
    assert read_stamps(table)[0].tolist() == stamps
    assert table.numbers([1, 2, 3]).tolist() == [list(row) for row in rows]
    assert [column.name for column in Header(table).columns] == (
        [] if header is None else list("txyz")
    )


@seeded
@given(st.text('0123456789 \t\n,;."e-#nx\0é', max_size=60) | st.binary(max_size=60))
def test_any_text_is_read_or_refused_in_one_line(read, content):
    try:
        table = read(content, 2)
        if len(table):
            assert len(read_stamps(table)[0]) == len(table.numbers([0, 1])) == len(table)
    except InputError as error:
        assert "table.csv" in str(error)
        assert "\n" not in str(error)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("1,2,3\n4,five,6\n", "line 2: 'five' is not a number"),
        ("1,2,3\n\n4,5\n7,8,9\n", "line 3: expected 3 values, found 2"),
        ("x,y,z\n1,n/a,3\n4,5,6\n", "line 2: 'n/a' is not a number"),
        ("1,2,3\n#REF!,5,6\n", "line 2: '#REF!' is not a number"),
        ("1.000,5;2.000,5;3\n4;5;6\n", "line 1: '1.000,5' is ambiguous"),
        ("1,2\n4,5\n", "line 1: expected a row"),
        ("1.5\t2.5\t1,234\n", "'1,234' is ambiguous"),
        ("a novel\nin two lines\n", "expected a row"),
        ("1" * 70_000, "line over the limit"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "not a text file"),
    ],
    ids=range(10),
)
def test_a_refusal_names_the_line_and_the_cause(read, content, cause):
    with pytest.raises(InputError, match=cause):
        read(content).numbers([0, 1, 2])


def test_a_cut_off_last_row_is_left_out(read, caplog):
    assert read("1,2,3\n4,5").numbers([0, 1, 2]).tolist() == [[1, 2, 3]]
    assert "cut off" in caplog.text


def test_rows_and_line_numbers_carry_over_blocks(read, monkeypatch):
    monkeypatch.setattr(tables, "_BLOCK_CHARACTERS", 7)
    table = read("title\n\nx,y,z\n" + "".join(f"{i},1,2\n\n" for i in range(30)))
    assert np.array_equal(table.numbers([0]).ravel(), range(30))
    assert table.line_numbers == list(range(4, 64, 2))
    monkeypatch.setattr(tables, "MAX_TABLE_ROWS", 20)
    with pytest.raises(InputError, match="limit of 20 rows"):
        read("1,2,3\n" * 30)


@pytest.mark.parametrize(
    ("header", "cells", "stamps"),
    [
        ("t", ["0", "50000000"], [0, 50_000_000]),
        ("t", ["0", "0.05"], [0, 50_000_000]),
        ("t", ["1", "2"], [10**9, 2 * 10**9]),
        ("t", ["1.403638537577829599e+09"], [1403638537577829599]),
        ("t", ["1.403638537577829599e+18"], [1403638537577829599]),
        ("timestamp [ns]", ["12.5", "12.75"], [12_500_000_000, 12_750_000_000]),
        ("timestamp [us]", ["5000", "10000"], [5_000_000, 10_000_000]),
        ("t", ["1403638537577", "1403638537582"], [1403638537577000000, 1403638537582000000]),
        ("t", ["1403638537577001", "1403638537677001"], [1403638537577001000, 1403638537677001000]),
        ("time_ms", ["1403638537577"], [1403638537577000000]),
    ],
)
def test_the_unit_of_stamps_is_recognized(read, header, cells, stamps):
    table = read(f"{header},a,b\n" + "".join(f"{cell},0,0\n" for cell in cells))
    assert read_stamps(table)[0].tolist() == stamps


@pytest.mark.parametrize(
    ("cells", "cause"),
    [
        (["5000", "5050"], "name the unit in the header"),
        (["60000000", "60100000"], "name the unit in the header"),
        (["1403638537577000", "1403638538577000"], "name the unit in the header"),
        (["1.40364E+18"] * 4, "rounded, as a spreadsheet does"),
        (["9" * 19], "too large"),
        (["1", "nan"], "line 2: 'nan' is not a stamp"),
    ],
)
def test_stamps_in_doubt_are_refused(read, cells, cause):
    with pytest.raises(InputError, match=cause):
        read_stamps(read("".join(f"{cell},0,0\n" for cell in cells)))
