"""A table goes in, and its picked rows come out with all their columns."""

import csv
import datetime
import json
from pathlib import Path

import datasets
import geoopt
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import torch

from tests.support.command import X
from torch_hypcore import HyperbolicKCenterCoreset, HyperbolicRepresentatives, io, kmeans
from torch_hypcore.cli import job

ROWS, SCORES = X[:60].double(), torch.linspace(0, 1, 60, dtype=torch.float64) ** 4
PICKS = HyperbolicKCenterCoreset(size=5)(ROWS).tolist()
TEXTS = ["007", "NA", "1e5", 'a "b",\nc', "2024-01-02", "é"] * 10
FRAME = pd.DataFrame(
    {
        "text": TEXTS,
        "name": [f"n{row}" for row in range(60)],
        "label": np.arange(60) % 3,
        "w": SCORES,
        "vector": ROWS.tolist(),
    }
)
SAVE = {
    "parquet": lambda frame, name: frame.to_parquet(name, row_group_size=16),
    "arrow": lambda frame, name: frame.reset_index(drop=True).to_feather(name),
    "csv": lambda frame, name: frame.to_csv(name, index=False),
    "jsonl": lambda frame, name: Path(name).write_text(
        "".join(json.dumps(row) + "\n" for row in frame.to_dict("records"))
    ),
}


def cells_of(name):
    with open(name, newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize("form", SAVE)
@pytest.mark.parametrize("shards", [1, 3])
def test_picked_rows_keep_all_their_columns(hypcore, monkeypatch, form, shards):
    monkeypatch.setattr(job, "_PICKS_EACH_TABLE", 3)
    names = [f"part{place}.{form}" for place in range(shards)]
    for name, rows in zip(names, np.split(np.arange(60), shards), strict=True):
        SAVE[form](FRAME.iloc[rows], name)
    for output in ("out.parquet", "out.csv"):
        assert hypcore(f"select {' '.join(names)} --size 5 -o {output}").status == 0
        assert io.load(output).rows.tolist() == ROWS[PICKS].tolist()
    expected = {"index": PICKS, **FRAME.iloc[PICKS].to_dict("list")}
    assert pq.read_table("out.parquet").to_pydict() == expected
    assert cells_of("out.csv") == [
        {name: str(column[place]) for name, column in expected.items()} for place in range(5)
    ]


def test_a_column_of_numbers_in_one_shard_may_hold_words_in_another(hypcore):
    Path("a.csv").write_text("name,note,x,y\na,1,0.1,0.2\nb,2,0.5,0.2\n")
    Path("b.csv").write_text("name,note,x,y\nc,late,-0.1,0.2\nd,007,-0.6,0.2\n")
    assert hypcore("select a.csv b.csv --size 4 -o out.parquet").status == 0
    found = pd.read_parquet("out.parquet").sort_values("index")
    assert found["note"].tolist() == ["1", "2", "late", "007"]
    assert found["embedding"].map(list).tolist() == found[["x", "y"]].values.tolist()


def test_no_column_of_the_input_is_lost_to_one_of_ours(hypcore):
    taken = {"index": np.arange(100, 160), "weight": SCORES, "input_index": TEXTS}
    FRAME.assign(**taken).to_parquet("in.parquet")
    Path("names.txt").write_text("".join(f"m{row}\n" for row in range(60)))
    flags = "--objective representatives --size 5 --scores-from weight --names names.txt"
    assert hypcore(f"select in.parquet {flags} -o out.parquet").status == 0
    right, found = (
        HyperbolicRepresentatives(size=5).select(ROWS, scores=SCORES),
        pq.read_table("out.parquet").to_pydict(),
    )
    rows = right.indices.tolist()
    assert (found["index"], found["weight"]) == (rows, right.weights.tolist())
    assert found["label"] == [f"m{row}" for row in rows]
    assert found["input_input_index"] == [100 + row for row in rows]
    assert found["input_index"] == [TEXTS[row] for row in rows]
    assert found["input_weight"] == SCORES[rows].tolist()
    assert found["input_label"] == [row % 3 for row in rows]


def test_text_stays_text_in_csv_and_other_values_stay_legible(hypcore):
    moment = datetime.datetime(2024, 1, 2, 3, 4, 5)
    columns = {
        "=title": ["=1+1", "-2+3"],
        "kind": pa.array(["@a", None]).dictionary_encode(),
        "spelled": ["-0.50", "+1"],
        "when": pa.array([moment, None], pa.timestamp("ns")),
        "image": [{"bytes": b"\0\xff", "path": "a"}, None],
        "v": [[0.5, 0.0], [0.0, 0.1]],
    }
    pq.write_table(pa.table(columns), "in.parquet")
    assert hypcore("select in.parquet --size 2 -o out.csv").status == 0
    first, second = cells_of("out.csv")
    assert [first["'=title"], second["'=title"]] == ["'=1+1", "'-2+3"]
    assert [first["kind"], second["kind"], first["spelled"]] == ["'@a", "", "-0.50"]
    assert pd.Timestamp(first["when"]) == moment
    assert json.loads(first["image"]) == {"bytes": "00ff", "path": "a"}


def test_pandas_gets_its_index_and_its_dtypes_back(hypcore):
    large = pd.array([2**60 + 1] * 59 + [None], "Int64")
    FRAME.assign(large=large).set_axis(pd.RangeIndex(500, 620, 2, name="uid")).to_parquet("in.pq")
    assert hypcore("select in.pq --size 60 -o out.parquet").status == 0
    found = pd.read_parquet("out.parquet").sort_values("index")
    assert found["uid"].tolist() == list(range(500, 620, 2))
    assert found["large"].array.equals(large)


def test_categories_of_polars_and_empty_objects_of_json_are_written(hypcore):
    pl.DataFrame(FRAME.to_dict("list")).cast({"text": pl.Categorical}).write_ipc("in.arrow")
    SAVE["jsonl"](FRAME.assign(meta=[{}] * 60), "in.jsonl")
    for name in ("in.arrow", "in.jsonl"):
        assert hypcore(f"select {name} --size 5 -o out.parquet").status == 0
        assert pq.read_table("out.parquet")["text"].to_pylist() == [TEXTS[row] for row in PICKS]


def test_what_was_written_is_not_read_back_as_other_rows(hypcore):
    FRAME.assign(other=(ROWS / 2).tolist()).to_parquet("in.parquet")
    hypcore("select in.parquet --key vector --size 5 -o out.parquet")
    assert io.load("out.parquet").rows.tolist() == ROWS[PICKS].tolist()
    Path("polar.csv").write_text("r,theta\n0.1,0.2\n0.5,0.3\n")
    hypcore("select polar.csv --coordinates polar --size 2 -o out.csv")
    assert "--coordinates polar" in hypcore("select out.csv --size 1").err


def test_hugging_face_opens_the_picks_with_their_features(hypcore):
    classes = datasets.ClassLabel(names=["a", "b", "c"])
    datasets.Dataset.from_pandas(FRAME).cast_column("label", classes).to_parquet("in.parquet")
    assert hypcore("select in.parquet --size 5 -o out.parquet").status == 0
    assert datasets.Dataset(pq.read_table("out.parquet")).features["label"] == classes


@pytest.mark.parametrize("form", [*SAVE, "npz", "pt", "columns"])
def test_scores_weights_and_groups_are_named_columns(hypcore, form):
    name, arrays = f"in.{form}", {"rows": ROWS, "w": SCORES, "label": torch.arange(60) % 3}
    if form == "npz":
        np.savez(name, **arrays)
    elif form == "pt":
        torch.save(arrays, name)
    elif form == "columns":  # "w" would pass for a coordinate, if it were not named
        frame = pd.DataFrame(ROWS).add_prefix("x").assign(w=SCORES, label=arrays["label"])
        frame.to_csv(name, index=False)
    else:
        SAVE[form](FRAME, name)
    np.save("rows.npy", ROWS)
    module, flags = HyperbolicRepresentatives(size=3), "--objective representatives --size 3 --json"
    for source in (name, f"{name} --scores {name}", f"rows.npy --scores {name}"):
        report = hypcore(f"select {source} --scores-from w {flags}").report
        assert report["indices"] == module(ROWS, scores=SCORES).tolist()
    report = hypcore(f"select {name} --scores-from w --groups-from label {flags}").report
    assert report["indices"] == module(ROWS, scores=SCORES, batch=arrays["label"]).tolist()
    clusters = hypcore(f"cluster {name} --objective kmeans --k 2 --sample-weight-from w").numbers
    assert clusters == kmeans(ROWS, 2, sample_weight=SCORES).labels.tolist()
    assert "loss" in hypcore(f"select {name} --scores-from loss {flags}").err


@pytest.mark.parametrize("flags", ["", "--scores-from score"])
def test_the_input_is_read_once_if_it_holds_the_scores(hypcore, monkeypatch, flags):
    FRAME.rename(columns={"w": "score"}).to_csv("in.csv", index=False)
    reads, read = [], io.read
    monkeypatch.setattr(io, "read", lambda *both: reads.append(both) or read(*both))
    line = f"select in.csv --objective representatives --size 3 --scores ./in.csv {flags} --json"
    right = HyperbolicRepresentatives(size=3)(ROWS, scores=SCORES).tolist()
    assert (hypcore(line).report["indices"], len(reads)) == (right, 1)


def test_an_error_says_which_column_of_scores_it_looked_for(hypcore):
    FRAME.to_parquet("in.parquet")
    line = "select in.parquet --objective stratified --size 3"
    error = hypcore(f"{line} --scores in.parquet").err
    assert all(words in error for words in ("'score'", "label, w", "--scores-from"))
    FRAME[["label", "name"]].to_csv("ids.csv", index=False)
    assert "--scores-from" in hypcore(f"{line} --scores ids.csv").err
    assert "holds text" in hypcore(f"{line} --scores-from name").err
    assert hypcore("select in.parquet --size 3 --scores-from w").status == 2


def test_the_factor_of_a_scaled_manifold_counts_and_is_written(hypcore):
    manifold = geoopt.Scaled(geoopt.PoincareBall(), 3.0)
    torch.save(geoopt.ManifoldParameter(ROWS, manifold=manifold), "in.pt")
    right = HyperbolicKCenterCoreset(size=5, manifold=manifold).select(ROWS)
    report = hypcore("select in.pt --size 5 --json -o out.parquet").report
    assert (report["cover_radius"], report["scale"]) == pytest.approx(
        (right.cover_radius.item(), 3)
    )
    assert io.load("out.parquet").scale == pytest.approx(3)
