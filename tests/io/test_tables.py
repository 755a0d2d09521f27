"""Tables with a column of vectors, as pandas, polars and Hugging Face datasets write them."""

import decimal
import gzip
import json
import math
import sys

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import safetensors.torch
import torch

from torch_hypcore import HyperbolicKCenterCoreset, datasets
from torch_hypcore.io import FileError, ReadOptions, columns, limits, load, read

X = datasets.hierarchy(60, dim=12).points.float()
NAMES = ["007", "2024-01-02", 'say "hi", twice', "café", "#tag", *(f"n{i}" for i in range(55))]
COLUMNS = {"id": NAMES, "score": np.linspace(0, 1, 60), "v": list(X.numpy())}
PICK = HyperbolicKCenterCoreset(size=9, c=1.0)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "table"


def pandas(vectors=COLUMNS["v"]):
    return pd.DataFrame({**COLUMNS, "v": vectors})


def polars(fixed=False):
    import polars as pl  # here, as these imports would slow the start of every worker

    frame = pl.DataFrame({**COLUMNS, "v": X.numpy()})
    return frame if fixed else frame.with_columns(pl.col("v").arr.to_list())


def hub():
    from datasets import Dataset

    return Dataset.from_dict(COLUMNS)


EXACT = {
    "pandas parquet": lambda path: pandas().to_parquet(path, row_group_size=7),
    "pandas, labels as index": lambda path: pandas().set_index("id").to_parquet(path),
    "pandas, categories": lambda path: pandas().astype({"id": "category"}).to_parquet(path),
    "pandas feather": lambda path: pandas().to_feather(path, chunksize=16),
    "pandas, wide": lambda path: (
        pd.DataFrame(X.numpy(), NAMES).rename(columns=str).to_parquet(path)
    ),
    "pandas csv of lists": lambda path: pandas(X.tolist()).to_csv(path),
    "pandas tsv of scalars": lambda path: pandas([list(v) for v in X.double().numpy()]).to_csv(
        path, sep="\t"
    ),
    "polars parquet": lambda path: polars().write_parquet(path),
    "polars parquet, arrays": lambda path: polars(fixed=True).write_parquet(path),
    "polars ipc": lambda path: polars(fixed=True).write_ipc(path, compression="zstd"),
    "polars stream": lambda path: polars().write_ipc_stream(path),
    "datasets parquet": lambda path: hub().to_parquet(path),
    "datasets folder": lambda path: hub().save_to_disk(path, num_shards=3),
}
ROUNDED = {
    "pandas json": lambda path: pandas().to_json(path, orient="records", lines=True),
    "pandas csv of arrays": lambda path: pandas().to_csv(path, index=False),
    "polars json": lambda path: polars().write_ndjson(path),
    "datasets json": lambda path: hub().to_json(path),
    "datasets csv": lambda path: hub().to_csv(path),
}


@pytest.mark.parametrize("writer", EXACT)
def test_every_writer_gives_the_same_rows_and_picks(path, writer):
    EXACT[writer](path)
    found = load(path)
    assert (found.rows.tolist(), found.labels) == (X.tolist(), NAMES)
    assert PICK(found.rows).equal(PICK(X))
    assert read(str(path)).take(torch.tensor([59, 0, 31, 0])).tolist() == X[[59, 0, 31, 0]].tolist()


@pytest.mark.parametrize("writer", ROUNDED)
def test_text_gives_the_values_as_written(path, writer):
    ROUNDED[writer](path)
    if "json" in writer:
        written = [json.loads(line)["v"] for line in path.read_text().splitlines()]
    else:
        written = [list(map(float, cell[1:-1].split())) for cell in pd.read_csv(path)["v"]]
    assert (load(path).rows.tolist(), load(path).labels) == (written, NAMES)
    assert np.allclose(written, X, atol=1e-6)


def test_a_row_group_is_read_in_pieces(path, monkeypatch):
    monkeypatch.setattr(columns, "VALUES_EACH_READ", 50)
    pandas().to_parquet(path, row_group_size=25)
    table = read(str(path))
    for part in (slice(10, 40), slice(40, 41), slice(0, 3), slice(59, 99), slice(5, 5)):
        assert table.take(part).equal(X[part])


@pytest.mark.parametrize(
    "text",
    [
        '{"id": "a", "v": [0.1, 0.2]}\n\n{"v": [0, -3e-1], "id": "b"}',
        '[\n{"id": "a", "v": [0.1, 0.2]},\n{"id": "b", "v": [0, -0.3]}\n]',
        '// note\n{"id": "a", "v": ["0.1", "0.2"]}\n{"id": "b", "v": ["0", "-0.3"]}',
        'id,v\na,"[0.1, 0.2]"\nb,"[0, -3e-1]"\n',
        'a,"[0.1, 0.2]"\nb,"[0, -0.3]"\n',
        "id,v\na,[0.1, 0.2]\nb,[0, -0.3]\n",
        'Run 3\n\nv;id\n"(0.1, 0.2)";a\n# note\n"(0, -0.3)";b\n;\n',
        'id, v\na, "{0.1,0.2}"\nb, "{0,-0.3}"',
        'id,v\na,"tensor([0.1000, 0.2000], device=\'cuda:0\')"\nb,"tensor([ 0.0000, -0.3000])"',
        'id,v\na,"[0.1\n 0.2]"\nb,[ 0.  -0.3]\n',
        "a [0.1 0.2]\nb [0 -0.3]\n",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_vectors_in_cells(path, text, encoding):
    path.write_text(text, encoding, newline="\r\n")
    assert (load(path).rows.tolist(), load(path).labels) == ([[0.1, 0.2], [0, -0.3]], ["a", "b"])


def test_bare_vectors_and_labels_that_look_like_vectors(path):
    path.write_text("[0, 0]\n[0.1, 0.2]\n[0, -0.3]\n")
    assert load(path).rows.tolist() == [[0, 0], [0.1, 0.2], [0, -0.3]]
    path.write_text('7,"[0.1, 0.2]"\n3,"[0, -0.3]"\n')
    assert load(path).labels == ["7", "3"]
    path.write_text('text,v\nup 1.5 times,"[0.1, 0.2]"\n')
    assert load(path).labels == ["up 1.5 times"]
    path.write_text('name,x,y\n"(1.5, 2.5)",0.1,0.2\n"(2.5, 3.5)",0.3,0.4\n')
    assert load(path).rows.tolist() == [[0.1, 0.2], [0.3, 0.4]]
    path.write_text("{ 0.1 0.2\n[ 0.3 0.4\n( 0.5 0.6\n")
    assert load(path).labels == ["{", "[", "("]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('a,"[0.1, 0.2]"\nb,"[0.1, 0.2, 0.3]"', "line 2.*another length"),
        ('a,"[0.1, 0.2]"\nb,"[0,1, 0,2]"', "line 2.*another length"),
        ('a,"[0.1, 0.2]"\nb,"[0.1, x]"', "line 2.*not a whole vector"),
        ('a,"[0.1, 0.2]"\nb,"[0.1, 0.2"', "line 2.*not a whole vector"),
        ('a,"[0.1 0.2 ... 0.3]"', "line 1.*not a whole vector"),
        ('a,"[0.1, 0.2]"\nb,c,"[0.1, 0.2]"', "line 2 has 3 cells"),
        ('{"v": [0.1, 0.2]}\n{"v": [0.1, 0.', "line 2 is no row of JSON"),
        ('{\n"v": [0.1, 0.2]\n}', "line 1 starts an object"),
        ('{"v": [0.1, 0.2]}\n\n{"v": [0.1, "x"]}', "line 3.*not a whole vector"),
        ('{"v": [0.1, 0.2]}\n\n{"v": [0.1]}', "line 3.*another length"),
        ('{"v": [[0.1, 0.2]]}', "none holds vectors of floats"),
    ],
)
def test_faults_are_named(path, text, message):
    path.write_text(text)
    with pytest.raises(FileError, match=message):
        load(path)


@pytest.mark.parametrize("form", ["parquet", "json", "csv"])
@pytest.mark.parametrize("place", [0, 1])
def test_a_missing_vector_keeps_its_place(path, form, place):
    vectors = [[0.1, 0.2], [0.3, 0.4]]
    vectors.insert(place, None)
    frame = pd.DataFrame({"id": list("abc"), "v": vectors})
    getattr(frame, f"to_{form}")(
        path, **{"orient": "records", "lines": True} if form == "json" else {}
    )
    with pytest.raises(FileError, match=f"row {place} .*has no vector; pass --on-invalid clip"):
        load(path)
    rows = load(path, allow_missing=True).rows.tolist()
    assert all(map(math.isnan, rows.pop(place)))
    assert rows == [[0.1, 0.2], [0.3, 0.4]]


@pytest.mark.parametrize("form", ["parquet", "csv"])
def test_a_choice_needs_a_key_but_token_ids_are_no_choice(path, form):
    frame = pd.DataFrame({"tokens": [[1, 2]] * 60, "v": X.tolist()})
    getattr(frame, f"to_{form}")(path, index=False)
    assert load(path).rows.tolist() == X.tolist()
    getattr(frame.assign(w=(-X).tolist()), f"to_{form}")(path, index=False)
    with pytest.raises(FileError, match="v, w could each be the embedding; pass --key"):
        load(path)
    assert load(path, key="w").rows.tolist() == (-X).tolist()


def test_a_column_of_whole_numbers_is_not_guessed_at(path):
    pd.DataFrame({"depth": [1, 2], "a": [0.1, 0.2], "b": [0.3, 0.4]}).to_parquet(path)
    with pytest.raises(FileError, match=r"depth.*pass --columns"):
        load(path)
    assert load(path, columns="b,a").rows.tolist() == [[0.3, 0.1], [0.4, 0.2]]


@pytest.mark.parametrize("writer", ["pandas parquet", "pandas feather", "polars stream"])
def test_a_cut_file_is_refused_and_a_packed_one_is_read(path, writer):
    EXACT[writer](path)
    content = path.read_bytes()
    for size in (len(content) - 8, len(content) // 2, 20):
        path.write_bytes(content[:size])
        with pytest.raises(FileError, match="table: "):
            load(path)
    path.write_bytes(gzip.compress(content))
    assert load(path).rows.equal(X)


def test_without_pyarrow_the_error_names_it(path, monkeypatch):
    pandas().to_parquet(path)
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(FileError, match="pip install pyarrow"):
        load(path)


SHARD_WRITERS = {
    "parquet": lambda x, path: pq.write_table(pa.table({"v": x.tolist()}), path),
    "npy": lambda x, path: np.save(path, x.numpy()),
    "pt": torch.save,
    "safetensors": lambda x, path: safetensors.torch.save_file({"x": x}, path),
}


@pytest.mark.parametrize("form", SHARD_WRITERS)
def test_a_folder_is_read_in_the_order_of_its_numbers(path, form):
    path.mkdir()
    for place, part in enumerate([*X.split(5), X[:0]]):
        SHARD_WRITERS[form](part.clone(), path / f"part-{place}.{form}")
    for name in ("_SUCCESS", "README.md", "info.json", f".part-0.{form}"):
        (path / name).write_text("{}")
    assert load(path).rows.tolist() == X.tolist()
    assert read(str(path)).take(torch.tensor([59, 4, 5])).tolist() == X[[59, 4, 5]].tolist()
    two = [path / f"part-{place}.{form}" for place in (1, 0)]
    assert load(two).rows.tolist() == torch.cat([X[5:10], X[:5]]).tolist()


def test_shards_must_be_of_one_table(path):
    path.mkdir()
    np.save(path / "a.npy", X)
    np.save(path / "b.npy", X[:, :3])
    with pytest.raises(FileError, match=r"b\.npy has width 3, and .*a\.npy has 12"):
        load(path)
    with pytest.raises(FileError, match="listed twice"):
        load([path / "a.npy", path])
    pandas().to_parquet(path / "c.parquet")
    with pytest.raises(FileError, match=r"end in \.npy and \.parquet; pass the files by name"):
        load(path)
    assert load([path / "c.parquet"]).rows.equal(X)


def test_splits_are_not_joined(path):
    from datasets import DatasetDict

    DatasetDict(train=hub(), test=hub()).save_to_disk(path)
    with pytest.raises(FileError, match="the splits test, train; pass one of them"):
        load(path)
    assert load(path / "train").rows.equal(X)


@pytest.mark.parametrize("form", ["lines", "list", "vocabulary", "npy"])
def test_names_from_a_second_file(tmp_path, form):
    np.save(rows := tmp_path / "x.npy", X)
    names, wanted = tmp_path / "names.npy", [*NAMES[:9], "", *NAMES[10:]]
    if form == "npy":
        np.save(names, wanted)
    elif form == "lines":
        names.write_text("\n".join(wanted) + "\n", "utf-8-sig", newline="\r\n")
    else:
        vocabulary = {name: wanted.index(name) for name in sorted(wanted)}
        names.write_text(json.dumps(wanted if form == "list" else vocabulary))
    assert load(rows, names=names).labels == wanted
    np.save(rows, X[1:])
    with pytest.raises(FileError, match="60 names for 59 rows"):
        load(rows, names=names)


def test_load_refuses_what_memory_cannot_hold_but_the_command_reads_it_by_parts(path, monkeypatch):
    np.save(file := path.with_suffix(".npy"), X)
    monkeypatch.setattr(limits, "memory", lambda: 1000)
    with pytest.raises(FileError, match="half of the memory"):
        load(file)
    assert read(str(file), ReadOptions()).take(slice(3)).equal(X[:3])


def save(frame, path, form):
    if form == "json":
        path.write_text("".join(json.dumps(row) + "\n" for row in frame.to_dict("records")))
    else:
        getattr(frame, f"to_{form}")(path)


def floats(header):
    names = header.split()
    return pd.DataFrame(X[:5, : len(names)].double().numpy(), columns=names)


@pytest.mark.parametrize("form", ["csv", "parquet", "json"])
@pytest.mark.parametrize(
    ("header", "coordinates"),
    [
        ("0 1 tau", "0 1"),
        ("weight x y score tau", "x y"),
        ("dim0 dim1 f1 dim2", "dim0 dim1 dim2"),
        ("PC1 PC2 loss", "PC1 PC2"),
        ("pos_x pos_y weight", "pos_x pos_y"),
        ("r theta weight", "r theta"),
        ("t x y", "t x y"),
        ("z y x", "x y z"),
        ("dim10 dim2 dim1", "dim1 dim2 dim10"),
        ("u v", "u v"),
        ("lat lon weight", None),
        ("x weight", None),
        ("x y r theta", None),
        ("x y z w", None),
        ("r u0 u1", None),
        ("time x1 x2", None),
        ("a b c top1 top5", None),
        ("x_time x_1 x_2", None),
        ("h0 x1 x2", None),
        ("dim1 dim2 Dim_3 xcoord", None),
        ("lat lon p_0 p_1 p_2", None),
    ],
)
def test_the_coordinates_are_one_family_of_names(path, form, header, coordinates):
    save(
        frame := floats(header).assign(depth=[3, 1, 4, 1, 5])
        if "tau" in header
        else floats(header),
        path,
        form,
    )
    if coordinates is None:
        with pytest.raises(FileError, match=f"{header.split()[-1]}.*--columns"):
            read(str(path))
    else:
        table = read(str(path))
        assert table.titles == tuple(coordinates.split())
        assert table.take(slice(None)).tolist() == frame[coordinates.split()].values.tolist()


@pytest.mark.parametrize("in_lists", [False, True])
def test_decimals_are_read_to_the_nearest_float(path, in_lists):
    rows = [[decimal.Decimal("0.1"), decimal.Decimal("-0.20000000000000000000")]] * 3
    columns = {"x": [row[0] for row in rows], "y": [row[1] for row in rows], "z": [0.5] * 3}
    pq.write_table(pa.table({"v": rows} if in_lists else columns), path)
    assert load(path).rows.tolist() == [[0.1, -0.2] + [0.5] * (not in_lists)] * 3


def test_a_bool_in_a_vector_of_json_is_no_number(path):
    path.write_text('{"v": [0.1, 0.2], "ok": true}\n{"v": [0.3, 0.4], "ok": false}\n')
    assert load(path).rows.tolist() == [[0.1, 0.2], [0.3, 0.4]]
    path.write_text('{"v": [0.1, 0.2]}\n{"v": [0.3, 0.4]}\n{"v": [0.5, false]}\n')
    with pytest.raises(FileError, match="line 3"):
        load(path)
    path.write_text('{"x": 0.1, "y": 0.2}\n{"x": true, "y": 0.4}\n')
    with pytest.raises(FileError, match="line 2"):
        load(path)


def test_long_integers_within_json_are_not_rounded(path):
    path.write_text(json.dumps({"v": [0.1, 0.2], "about": {"hashes": [2**64 - 1]}}))
    assert str(2**64 - 1) in str(read(str(path)).records.take(slice(1))["about"].to_pylist())


def test_json_that_is_read_by_line_has_a_lower_limit(path, monkeypatch):
    monkeypatch.setattr(limits, "memory", lambda: 200)
    path.write_text('{"v": [0.1, 0.2]}')
    assert load(path).rows.tolist() == [[0.1, 0.2]]
    path.write_text('[{"v": [0.1, 0.2]}]')
    with pytest.raises(FileError, match="a twentieth of the memory"):
        load(path)


@pytest.mark.parametrize("place", [0, 1, 2])
@pytest.mark.parametrize("line", ['{"v": [0.5, null]}', '{"v": [0.5, 0.', "oops", "7", "{}"])
def test_a_bad_line_of_json_is_named_or_keeps_its_place(path, line, place):
    lines = ['{"v": [0.1, 0.2]}', '{"v": [0.3, 0.4]}']
    path.write_text("\n".join([*lines[:place], line, *lines[place:]]))
    with pytest.raises(FileError, match=rf"line {place + 1}\b.*--on-invalid clip"):
        load(path)
    rows = load(path, allow_missing=True).rows.tolist()
    assert math.isnan(rows.pop(place)[1])
    assert rows == [[0.1, 0.2], [0.3, 0.4]]


def test_nan_in_json_keeps_its_place_and_its_line(path):
    path.write_text("\n\n".join(json.dumps({"v": [x, 0.5]}) for x in (0.1, math.nan, -math.inf)))
    table = read(str(path))
    assert (str(table.rows[:, 0].tolist()), list(table.lines)) == ("[0.1, nan, -inf]", [1, 3, 5])


@pytest.mark.parametrize("writer", [*(w for w in EXACT if "wide" not in w), "polars json"])
def test_the_files_own_rows_come_in_the_order_asked(path, writer):
    (EXACT | ROUNDED)[writer](path)
    records, rows = read(str(path)).records, [59, 0, 31, 0]
    taken = records.take(np.array(rows)).to_pydict()
    assert list(taken) == records.names
    assert taken["id"] == [NAMES[row] for row in rows]
    assert taken["score"] == COLUMNS["score"][rows].tolist()
    assert torch.tensor(taken["v"]).equal(X[rows])
    assert records.take(slice(1, 3), ["id"]).to_pydict() == {"id": NAMES[1:3]}
    assert len(records.take(np.array([], int))) == 0


def test_nested_text_from_polars_comes_back(path):
    import polars as pl

    rows = [{"v": [0.1, i / 9], "tags": [f"t{i}"], "about": {"by": f"b{i}"}} for i in range(3)]
    pl.DataFrame(rows).write_ipc(path)
    assert read(str(path)).records.take(np.array([2, 0])).to_pylist() == [rows[2], rows[0]]


@pytest.mark.parametrize("form", ["csv", "parquet", "json"])
def test_scores_in_a_column_of_another_name(path, form):
    save(frame := floats("x y w"), path, form)
    with pytest.raises(FileError, match=r"'score'.*x, y, w.*--scores-from COLUMN"):
        read(str(path), ReadOptions(vector="score"))
    found = read(str(path), ReadOptions("w", vector="score")).take(slice(None))
    assert found.tolist() == frame[["w"]].values.tolist()
    table = read(str(path), ReadOptions(other_columns=("w",)))
    assert (table.width, table.records.numbers("w").tolist()) == (2, list(frame["w"]))
    save(frame[["w"]], path, form)
    with pytest.raises(FileError, match="no column 'score'"):
        read(str(path), ReadOptions("score", vector="score"))


def test_a_file_that_changes_while_it_is_read_is_refused(path):
    pandas().to_parquet(path)
    table = read(str(path))
    pandas().iloc[::2].to_parquet(path)
    with pytest.raises(FileError, match="changed while it was read"):
        table.take(slice(None))


@pytest.mark.parametrize("phrase", ["big dog", "a b", "route 66", "a small bird", "café au lait"])
@pytest.mark.parametrize("place", [0, 1, 2])
@pytest.mark.parametrize("end", [b"", b"\n"])
def test_phrases_in_binary_word2vec(path, phrase, place, end):
    words, rows = ["cat", "ant"], np.array([[0.1, 0.2], [0.3, 0.1], [0.5, -0.4]], "<f4")
    words.insert(place, phrase)
    records = (
        f"{word} ".encode() + row.tobytes() + end for word, row in zip(words, rows, strict=True)
    )
    path.write_bytes(b"3 2\n" + b"".join(records))
    assert (load(path).rows.tolist(), load(path).labels) == (rows.tolist(), words)


def test_a_phrase_in_binary_word2vec_is_read_rightly_or_refused(path):
    words, rows = ["cat", "route 66", "ant"], np.array([[0.1, 0.2], [0.3, 0.1], [0.5, -0.4]], "<f4")
    # Three bytes early, the second row would be (0.125, 0.031), and the last word "ab>ant".
    rows[1] = np.frombuffer(b">\x10\x10\x3e\x3dab>", "<f4")
    records = (f"{word} ".encode() + row.tobytes() for word, row in zip(words, rows, strict=True))
    path.write_bytes(b"3 2\n" + b"".join(records))
    with pytest.raises(FileError, match="'route' of row 1 may go on after a space"):
        load(path)
    path.write_bytes(b"1000" + path.read_bytes()[1:] + (b"more " + rows[0].tobytes()) * 997)
    with pytest.warns(UserWarning, match="'route' of row 1 may go on after a space"):
        load(path)


@pytest.mark.parametrize("before", ["", "\n"], ids=["by pyarrow", "by line"])
@pytest.mark.parametrize(
    "values",
    [
        ["2024-01-02", "2024-01-03"],
        [["2024-01-02"], []],
        [[None, 0], [1, 2]],
        [1, None],
        [0.5, 2.0],
    ],
    ids=str,
)
def test_other_values_of_json_stay_as_they_are(path, before, values):
    rows = [{"v": [0.1, 0.2], "other": value, "id": 2**64 - 1} for value in values]
    path.write_text(before + "".join(json.dumps({**row, "id": "a"}) + "\n" for row in rows))
    assert read(str(path)).records.take(slice(None))["other"].to_pylist() == values
    path.write_text(before + "".join(json.dumps(row) + "\n" for row in rows))
    assert load(path, labels_from="id").labels == [str(2**64 - 1)] * 2


@pytest.mark.parametrize("binary", [False, True])
def test_word2vec_as_gensim_writes_it(path, binary):
    from gensim.models import KeyedVectors

    rows = np.random.default_rng(0).normal(0, 0.2, (1500, 3)).astype("f4")
    words = [f"word {i}" if i % 50 == 7 else f"w{i}" for i in range(len(rows))]
    vectors = KeyedVectors(3)
    vectors.add_vectors(words, rows)
    vectors.save_word2vec_format(str(path), binary=binary)
    assert (load(path).rows.float().tolist(), load(path).labels) == (rows.tolist(), words)


def test_indented_objects_are_refused_even_if_rows_may_be_missing(tmp_path):
    (path := tmp_path / "x.jsonl").write_text('{"v": [0.1, 0.2]}\n{\n  "v": [0.3, 0.4]\n}\n')
    with pytest.raises(FileError, match="line 2 starts an object of several lines"):
        load(path, allow_missing=True)
