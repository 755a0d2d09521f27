"""Text as people save it gives the rows of a clean file, or a message that says what to pass."""

import math

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from torch_hypcore.io import FileError, ReadOptions, delimited, read
from torch_hypcore.io.text import LONGEST_LINE

ROWS = [[0.125, -0.5], [0.25, 0.375], [-0.0625, 0.71], [0.0, 0.01]]
NAMES = ["dog", "café", "cat", "bird"]


def lines(template, labels=NAMES):
    rows = enumerate(zip(labels, ROWS, strict=True))
    return "".join(
        template.format(i=i, n=i + 1, name=name, x=x, y=y) + "\n" for i, (name, (x, y)) in rows
    )


PLAIN, LABELLED, SPACED = lines("{x},{y}"), lines("{name},{x},{y}"), lines("{name} {x} {y}")
COUNTED = ["0", "1", "2", "3"]
IDS = ["17", "3", "250", "9"]
PHRASES = ["big dog", "café", "route 66", "a small bird"]


@pytest.fixture(scope="module")
def read_text(tmp_path_factory):
    path = tmp_path_factory.mktemp("text") / "embedding"

    def load(content, **options):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read(str(path), ReadOptions(**options))

    return load


FORMS = {
    "clean": (PLAIN, None),
    "header": ("x,y\n" + PLAIN, None),
    "labels": (LABELLED, NAMES),
    "labels last": (lines("{x},{y},{name}"), NAMES),
    "labels and header": ("name,x,y\n" + LABELLED, NAMES),
    "named labels second": ("note,word,x,y\n" + lines("seen,{name},{x},{y}"), NAMES),
    "row numbers": (lines("{i},{x},{y}"), COUNTED),
    "row numbers as floats": (lines("{i}.0 {x} {y}"), [f"{i}.0" for i in COUNTED]),
    "row numbers and labels": (lines("{n},{name},{x},{y}"), NAMES),
    "pandas": (",0,1\n" + lines("{i},{x},{y}"), COUNTED),
    "pandas with labels": (",0,1\n" + LABELLED, NAMES),
    "pandas without index": ("0,1\n" + PLAIN, None),
    "pandas shuffled": (",x,y\n" + lines("{name},{x},{y}", IDS), IDS),
    "R": ('"V1" "V2"\n' + lines('"{name}" {x} {y}', PHRASES), PHRASES),
    "whole-number labels": (lines("{name} {x} {y}", IDS), IDS),
    "named classes": ("x,y,class\n" + lines("{x},{y},{name}", "1121"), list("1121")),
    "named decimal labels": ("id,x,y\n" + lines("1.{n},{x},{y}"), ["1.1", "1.2", "1.3", "1.4"]),
    "labels like numbers": (lines("{name} {x} {y}", odd := ["nan", "1.5", "a", "b"]), odd),
    "comments": ("# made on 1.5.2020\n" + PLAIN.replace("\n", "\n#0.5,0.5\n", 1), None),
    "comments among labels": (SPACED + "# fox 0.5 0.5\n", NAMES),
    "comments after rows": (lines("{x} {y}  # row {i}"), None),
    "title": ("My embedding\n" + PLAIN, None),
    "title with a number": ("Poincare ball with c = 1.0\n" + SPACED, NAMES),
    "title with whole numbers": ("Run of 2024 10\n" + SPACED, NAMES),
    "padded title": ("Results,,\n,,\nname,x,y\n" + LABELLED, NAMES),
    "padded title alone": ("Results,,\n,,\n" + LABELLED, NAMES),
    "totals": (LABELLED + "Total,0.3125,0.595\n", NAMES),
    "a word like totals": (lines("{name},{x},{y}", odd := [*"abc", "total"]), odd),
    "labels in brackets": (lines("{name},{x},{y}", odd := ["[1] a", "[]b", "{}.", "d"]), odd),
    "pandas with tabs": ("\t0\t1\n" + lines("{i}\t{x}\t{y}"), COUNTED),
    "two headers": ("node,place,place\nname,x,y\n" + LABELLED, NAMES),
    "Excel's hint": ("sep=;\n" + lines("{name};{x};{y}"), NAMES),
    "blank lines": ("\n" + PLAIN.replace("\n", "\n \n"), None),
    "bare delimiters": (LABELLED.replace("\n", "\n,,\n"), NAMES),
    "bare delimiters at the end": (PLAIN + ",\n,\n", None),
    "trailing delimiters": (lines("{x},{y},"), None),
    "some trailing delimiters": (PLAIN.replace("\n", ",\n", 3), None),
    "no last newline": (PLAIN.strip(), None),
    "CRLF": (LABELLED.replace("\n", "\r\n"), NAMES),
    "CR": (LABELLED.replace("\n", "\r"), NAMES),
    "tabs": (lines("{name}\t{x}\t{y}", PHRASES), PHRASES),
    "runs of spaces": (lines("  {name:8} {x:10} \t{y:10} "), NAMES),
    "spaces in labels": (lines("{name} {x} {y}", PHRASES), PHRASES),
    "spaces after commas": (lines("{name}, {x}, {y}"), NAMES),
    "pipes": (lines("{name}|{x}|{y}"), NAMES),
    "decimal commas": ("name;x;y\n" + lines("{name};{x};{y}").replace(".", ","), NAMES),
    "decimal commas alone": (lines("{x};{y}").replace(".", ","), None),
    "decimal commas and spaces": (lines("{x} {y}").replace(".", ","), None),
    "quoted decimal commas": (lines('"{x}","{y}"').replace(".", ","), None),
    "typeset minus": (PLAIN.replace("-", "−"), None),
    "exponents": (lines("{x:.18e} {y:.18E}"), None),
    "quotes": (lines('"{name}",{x},{y}', odd := ["a,b", "c\nd", "e;f", "#g"]), odd),
    "lone quotes": (lines("{name}\t{x}\t{y}", odd := ['"a', "b", 'c"', '"']), odd),
    "a fence": ("```csv\nname,x,y\n" + LABELLED + "```\n", NAMES),
    "units": ("name,x,y\n,m,m\n" + LABELLED, NAMES),
    "totals under ids": (
        "id,name,x,y\n" + lines("{n},{name},{x},{y}") + "Total,,0.3125,0.595",
        NAMES,
    ),
    "totals beside ids": (
        "id,name,x,y\n" + lines("{n},{name},{x},{y}") + ",Sum,0.3125,0.595",
        NAMES,
    ),
    "names in a comment": ("# x y weight\n" + lines("{x} {y} 0.5"), None),
    "prose in a comment": ("# my embedding\n" + lines("{x} {y}"), None),
    "a vocabulary with quotes": (lines("{name} {x} {y}", odd := ['"', "a", '"b', 'c"']), odd),
    "pandas with labels in column 0": ("0,1,2\n" + LABELLED, NAMES),
    "word2vec with brackets": (
        "4 2\n" + lines("{name} {x} {y}", odd := ["[1]", "{}", "[", "a"]),
        odd,
    ),
    "word2vec": ("4 2\n" + SPACED, NAMES),
    "word2vec with any token": ("4 2\n" + lines("{name} {x} {y} ", odd := '#"1,'), list(odd)),
    "word2vec with other spaces": ("4 2\n" + lines("{name} {x} {y}", odd := "a\xa0\x85b"), [*odd]),
    "word2vec with phrases": ("4 2\n" + lines("{name} {x} {y}", PHRASES), PHRASES),
    "word2vec with whole numbers": ("4 2\n" + lines("{name} {x} {y}", "7712"), list("7712")),
    "word2vec under a title": ("Vectors\n4 2\n" + SPACED, NAMES),
    "counts without labels": ("4 2\n" + lines("{x} {y}"), None),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_rows(read_text, form):
    text, labels = FORMS[form]
    table = read_text(text)
    assert table.rows.tolist() == ROWS
    assert table.labels == labels


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("text", [LABELLED, "4 2\n" + SPACED])
def test_unicode_encodings_are_recognised(read_text, text, encoding):
    table = read_text(text.encode(encoding))
    assert (table.rows.tolist(), table.labels) == (ROWS, NAMES)


@pytest.mark.parametrize("text", [LABELLED, "4 2\n" + SPACED])
def test_another_encoding_costs_no_row(read_text, text):
    assert read_text(text.encode("cp1252")).rows.tolist() == ROWS
    assert read_text(text.encode("cp1252"), encoding="cp1252").labels == NAMES


@pytest.mark.parametrize(
    ("text", "rows"),
    [
        ("0,0\n0.5,0\n0.9,0\n", [[0, 0], [0.5, 0], [0.9, 0]]),
        ("1 0 0\n1.25 0.75 0\n", [[1, 0, 0], [1.25, 0.75, 0]]),
        ("r,theta\n1,0.5\n2,1.5\n", [[1, 0.5], [2, 1.5]]),
        ("0.5\n-0.25\n", [[0.5], [-0.25]]),
        ("0,5\n-0,25\n0,0625;\n".replace("\n", ";\n", 2), [[0.5], [-0.25], [0.0625]]),
        ("0.5 0.25", [[0.5, 0.25]]),
        ("0.5,0\n" * 300 + "0.5,0.25\n", [[0.5, 0]] * 300 + [[0.5, 0.25]]),
    ],
    ids=range(7),
)
def test_round_coordinates_stay_coordinates(read_text, text, rows):
    assert read_text(text).rows.tolist() == rows


# The text, what its message says, and options that settle it.
UNCLEAR = {
    "classes": (lines("{x},{y},{name}", "1121"), "column 3.*whole numbers.*--columns", "1-2"),
    "classes first": (lines("{name} {x} {y}", "1121"), "column 1.*whole numbers.*--columns", "2-3"),
    "wrong count": ("5 2\n" + SPACED, "line 1 announces 5 rows, but 4.*--skip-lines 1", 1),
    "count or row": ("5 2\n" + lines("{x} {y}"), "--skip-lines 1.*--skip-lines 0", 1),
    "title or row": ("curvature 1.0\n" + SPACED, "line 1 has 2 cells.*--skip-lines 1", 1),
    "padded title or row": ("Results,,\n" + LABELLED, "line 1.*column 2.*--skip-lines 1", 1),
    "numbers in labels": (lines("v {n}.5,{x},{y}"), "line 1, column 1.*--columns", "2-"),
}


@pytest.mark.parametrize("case", UNCLEAR)
def test_an_unclear_file_names_the_flag_that_settles_it(read_text, case):
    text, message, answer = UNCLEAR[case]
    with pytest.raises(FileError, match=message):
        read_text(text)
    option = "columns" if isinstance(answer, str) else "skip_lines"
    assert read_text(text, **{option: answer}).rows.tolist() == ROWS


def test_a_hashtag_is_not_dropped_as_a_comment(read_text):
    text = SPACED.replace("cat", "#cat")
    with pytest.raises(FileError, match=r"line 3 may be a comment.*--comment"):
        read_text(text)
    assert read_text(text, comment="").rows.tolist() == ROWS
    assert read_text(text, comment="#").labels == ["dog", "café", "bird"]


@pytest.mark.parametrize("header", ["", "name,x,y\n"])
@pytest.mark.parametrize("place", [0, 2, 4])
@pytest.mark.parametrize("row", ["fox,,0.5", "fox,0.5", "fox,NA,NA", "fox,,", "fox,#N/A,0.5"])
def test_a_gap_is_named_by_line_or_becomes_nan(read_text, header, place, row):
    rows = LABELLED.splitlines()
    text = header + "\n".join([*rows[:place], row, *rows[place:]])
    with pytest.raises(FileError, match=rf"line {place + 1 + bool(header)}\b.*--on-invalid clip"):
        read_text(text)
    table = read_text(text, allow_missing=True)
    assert math.isnan(table.rows[place, 0])
    assert np.delete(table.rows, place, 0).tolist() == ROWS
    assert table.labels[place] == "fox"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0.5,0.5\n,\n" + PLAIN, "line 2.*lacks a value in 'column 1'"),
        ("#N/A,0.5\n" + PLAIN, "line 1.*lacks a value in 'column 1'"),
        ("x,y\n,\n" + PLAIN, "line 2.*lacks a value in 'x'"),
        ("root,0,1\n" + LABELLED, "line 1 may be a row"),
        ("0.1,0,0.3\n0.2,abc,0.1\n", "line 2, column 2 holds 'abc'"),
        ('name,x\ndog,"[0.1; 0.2]"\n', r"line 2, column \d holds"),
        (lines("{name}:{x}:{y}"), "line 1, column 1.*--delimiter"),
        ("1,2\n" + PLAIN, "line 1 may be a row"),
        ("0.5\n" + PLAIN, "line 1 has 1 cells"),
        (PLAIN + "0.5,0.5,0.5\n", "line 5 has 3 cells"),
        (SPACED + "fox 0.5 0.5 0.5\n", "line 5 has 4 cells"),
        ("5 2\n" + SPACED + "fox 0.5 0.5 0.5\n", "line 6 has 4 cells"),
        ("5 2\nfox 0.5\n" + SPACED, "line 2 has 2 cells"),
        (PLAIN + "x,y\n" + PLAIN, "line 5, column 1 holds 'x'"),
        ("about 0.5,0.5\n" + PLAIN, "line 1, column 1 holds 'about 0.5'"),
        (lines("{name}\t{x},{y},{y}"), "line 1, column 1 holds"),
        (lines("<{x}, {y}, {y}, {x}>"), "line 1, column 1 holds"),
        (lines("{x};{y}") + "1,234;0.5\n", "line 5, column 1.*decimal point"),
        (lines("{x};{y}").replace(".", ",") + "1.234;0,5\n", "line 5, column 1.*decimal comma"),
        (LABELLED + 'fox,0.5,"0.5\n', "line 5 opens a quote"),
        ("0,1\n0.5,0\n0,0.5\n", "line 1 may be a row"),
        ("1 0.5\n2 1.5\n3 2.5\n", "column 1.*whole numbers"),
        ("0.5,0.5,0\n" * 300 + "0.5,0.5,1\n", "column 3.*whole numbers"),
        (",x,y\n0,,\n" + lines("{n},{x},{y}"), "line 2.*lacks a value"),
        ('x,y,text\n0.5,0.5,"open\n0.25,0.25,more\n', "line 2 opens a quote"),
        ("x,y,z\n" + lines("{x},{name},{y}"), "line 2, column 2 holds 'dog'"),
        ("x,y,z\n0.1,0.2,a\n0.1,0.2,b\n0.1,0.2,0.3\n", "line 2, column 3 holds 'a'"),
        ("name,x,y\n", "no row of numbers"),
        ("\n\n", "no row of numbers"),
        ("", "empty"),
    ],
    ids=lambda value: value[-24:],
)
def test_nothing_is_misread_silently(read_text, text, message):
    with pytest.raises(FileError, match=message):
        read_text(text)


def test_columns_go_by_name_or_number(read_text):
    text = "name,weight,Y,X,kind\n" + lines("{name},0.5,{y},{x},k{i}")
    assert read_text(text, columns="x,y").rows.tolist() == ROWS
    assert read_text(text, columns="4,3", labels_from="kind").labels == ["k0", "k1", "k2", "k3"]
    assert read_text('A title, with "one quote\n' + text, skip_lines=2, columns="x").width == 1
    for columns in ("z", "6", "3,3", "4-3"):
        with pytest.raises(FileError, match="--columns"):
            read_text(text, columns=columns)


def test_a_word_like_totals_among_small_rows_is_kept(read_text):
    assert len(read_text("a,0.0001,0.0002\nb,-0.0003,0.0002\nsum,0.0005,-0.0001\n")) == 3


def test_rows_know_their_lines(read_text):
    assert list(read_text("x,y\n\n0.5,0.5\n# note\n0.25,0.5\n").lines) == [3, 5]


def test_a_line_past_the_limit_is_refused(read_text):
    with pytest.raises(FileError, match="line 1 has over"):
        read_text("0.5 " * (LONGEST_LINE // 4 + 1))


@settings(max_examples=40)
@given(
    rows=st.integers(1, 4).flatmap(
        lambda width: st.lists(
            st.lists(st.floats(-0.99, 0.99), min_size=width, max_size=width), min_size=1, max_size=6
        )
    ),
    delimiter=st.sampled_from([",", ";", "\t", " ", ", ", "   "]),
    header=st.booleans(),
    label=st.sampled_from([None, "dog", "n.01", "a_1"]),
)
def test_random_tables_come_back_exactly(read_text, rows, delimiter, header, label):
    cells = [[label] * bool(label) + list(map(repr, row)) for row in rows]
    names = [["name"] * bool(label) + [f"x{i}" for i in range(len(rows[0]))]] * header
    assert read_text("\n".join(map(delimiter.join, names + cells))).rows.tolist() == rows


def test_the_files_own_rows_keep_their_text(read_text):
    written = {
        "code": ["007", "010", "3", "4"],
        "state": ["NA", "null", "", " padded"],
        "size": ["1e5", "2e5", "1.50", "3"],
        "day": ["2024-01-02"] * 4,
        "text": ["a\n\n# no comment\nb", 'say "hi"', "0.5 # kept", "[1, 2]"],
    }
    frame = pd.DataFrame(ROWS, columns=["x", "y"]).assign(count=[3, -1, 0, 7], **written)
    records = read_text(frame.to_csv(index=False, lineterminator="\n")).records
    assert records.names == list(frame)
    assert records.take(np.array([3, 0, 2, 1, 0])).to_pydict() == frame.iloc[
        [3, 0, 2, 1, 0]
    ].to_dict("list")
    assert read_text(LABELLED).records is None


def test_a_named_column_of_scores_comes_as_numbers(read_text):
    text = "name;x;y;z\n" + lines("{name};{x};{y};{n}.50").replace(".", ",")
    table = read_text(text, other_columns=("z",))
    assert table.rows.tolist() == ROWS
    assert table.records.take(slice(2), ["z"]).to_pydict() == {"z": [1.5, 2.5]}
    with pytest.raises(FileError, match="no column 'w'"):
        read_text(text, other_columns=("w",))


def test_bytes_that_do_not_decode_stay_in_the_labels(read_text):
    table = read_text(("name,x,y\n" + LABELLED).encode("cp1252"))
    assert table.labels[1].encode(errors="surrogateescape") == b"caf\xe9"
    assert table.records.take(slice(1, 2))["name"].to_pylist() == ["caf\\xe9"]


@pytest.mark.parametrize(
    ("text", "key"),
    [
        ("0\n1\n2.5\n", None),
        ("my loss\n# run 3\n0\n1\n\n2.5\n", None),
        (",loss\n0,0\n1,1\n2,2.5\n", None),
        ("id,score,weight\na,0,9\nb,1,9\nc,2.5,9\n", None),
        ("id;w;v\na;0;9\nb;1;9\nc;2,5;9\n", "w"),
        ('{"w": 0, "v": 9}\n{"w": 1, "v": 9}\n{"w": 2.5, "v": 9}\n', "w"),
    ],
)
def test_one_number_a_row(read_text, text, key):
    assert read_text(text, key=key, vector="score").rows.tolist() == [[0], [1], [2.5]]


@pytest.mark.parametrize("text", ["0,5\n1,5\n", "loss\n0,5\n1,5\n", "1\n2\nthree\n", "1 2\n3 4\n"])
def test_what_is_not_one_number_a_row_is_named_by_line(read_text, text):
    with pytest.raises(FileError, match=r"line \d"):
        read_text(text, vector="score")


def test_a_long_file_is_read_to_its_end(read_text, monkeypatch):
    monkeypatch.setattr(delimited, "_CHARACTERS_EACH_CHUNK", 2**16)
    rows = np.random.default_rng(0).random((1200, 12))
    text = "".join(
        f"w{i}," + ",".join(map(repr, row)) + "\n" for i, row in enumerate(rows.tolist())
    )
    assert (read_text(text).rows == rows).all()
    with pytest.raises(FileError, match="line 1201, column 2 holds 'x'"):
        read_text(text + "w" + ",x" * 12)


def test_text_that_starts_as_a_markdown_heading_is_no_comment(read_text):
    table = read_text('text,v\n# One,"[0.1, 0.2]"\n# a note\nb,"[0.3, 0.4]"\n## Two,"[0.5, 0.6]"\n')
    assert list(table.labels) == ["# One", "b", "## Two"]
    with pytest.raises(FileError, match="line 3 may be a comment"):
        read_text("name,x,y\na,0.1,0.2\n# of rooms,0.3,0.4\n")


@pytest.mark.parametrize("prose", ["node embeddings", "final x"])
def test_prose_above_the_rows_names_no_columns(read_text, prose):
    assert read_text(f"# {prose}\n0.1 0.2\n0.3 0.4\n").rows.tolist() == [[0.1, 0.2], [0.3, 0.4]]
