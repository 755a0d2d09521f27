"""Tables out, the flags that mirror the module's call, misleading files, and failing writes."""

import csv
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import geoopt
import numpy as np
import pandas as pd
import pytest
import torch

from tests.support.command import X
from torch_hypcore import HyperbolicKCenterCoreset, HyperbolicRepresentatives, io, kmeans
from torch_hypcore.cli import select

LABELS = ["=1+1", "+a", "-2", "@b", " =c", "'=d", "007", "a\nb", *(f"n{i}" for i in range(392))]
GROUPS = torch.arange(400) % 3


@pytest.fixture
def table(hypcore):
    columns = {"id": LABELS, "kind": GROUPS.numpy(), "v": list(X.numpy())}
    pd.DataFrame(columns).to_parquet("x.parquet", row_group_size=64)


def seeded():
    return torch.Generator().manual_seed(5)


@pytest.mark.parametrize("name", ["out.parquet", "out.csv"])
def test_chosen_rows_are_written_with_labels_and_weights(hypcore, table, name):
    assert hypcore(f"select x.parquet --objective representatives --size 7 -o {name}").status == 0
    right = HyperbolicRepresentatives(size=7).select(X)
    frame = pd.read_csv(name) if name.endswith("csv") else pd.read_parquet(name)
    assert frame["index"].tolist() == right.indices.tolist()
    assert frame["label"].str.lstrip("'").tolist() == [
        LABELS[row].lstrip("'") for row in right.indices
    ]
    assert frame["weight"].tolist() == right.weights.tolist()
    assert io.load(name).rows.tolist() == X[right.indices].tolist()
    more = hypcore(f"select x.npy --size 3 --initial {name}").numbers
    assert more == HyperbolicKCenterCoreset(size=3)(X, initial=right.indices).tolist()


def test_parquet_keeps_the_space(hypcore):
    hypcore("select x.npy --size 7 --c 0.5 -o out.parquet")
    assert io.load("out.parquet").space == {"c": 0.5, "coordinates": "ball"}


def test_clusters_are_written_and_a_spreadsheet_runs_no_label(hypcore, table):
    np.save("w.npy", weights := np.linspace(1, 2, 400))
    flags = "x.parquet --objective kmeans --k 3 --sample-weight w.npy --centers c.npy"
    assert hypcore(f"cluster {flags} -o out.csv").status == 0
    with open("out.csv", newline="") as file:
        rows = list(csv.DictReader(file))
    guarded = ["'=1+1", "'+a", "'-2", "'@b", "' =c", "''=d", "007", "a\nb"]
    assert [row["label"] for row in rows] == guarded + LABELS[8:]
    assert [float(row["weight"]) for row in rows] == weights.tolist()
    right = kmeans(X, 3, sample_weight=torch.from_numpy(weights)).labels.tolist()
    assert [int(row["cluster"]) for row in rows] == right
    hypcore("assign x.parquet --centers c.npy --chunk-size 50 -o out.parquet")
    expected = {"index": list(range(400)), "label": LABELS, "cluster": right}
    assert pd.read_parquet("out.parquet").to_dict("list") == expected


def test_a_backslash_is_no_escape(hypcore):
    torch.save({"x": X[:2], "names": ["a\\nb", "a\nb"]}, "x.pt")
    assert sorted(hypcore("select x.pt --size 2 --labels").out.split()) == ["a\\\\nb", "a\\nb"]


def test_pool_seed_and_initial(hypcore):
    module = HyperbolicKCenterCoreset(size=5, pool=4)
    assert (
        hypcore("select x.npy --size 5 --pool 4 --seed 5").numbers
        == module(X, generator=seeded()).tolist()
    )
    module = HyperbolicKCenterCoreset(size=5)
    assert (
        hypcore("select x.npy --size 5 --seed 5").numbers == module(X, generator=seeded()).tolist()
    )
    assert (
        hypcore("select x.npy --size 5 --initial 3,9").numbers == module(X, initial=[3, 9]).tolist()
    )
    assert "pass row numbers from 0 to 399" in hypcore("select x.npy --size 5 --initial 400").err
    assert "needs all rows" in hypcore("select x.npy --size 5 --initial 3 --chunk-size 9").err


@pytest.mark.parametrize(
    "source", ["x.parquet --groups-from kind", "x.npy --groups g.txt", "x.csv --groups-from kind"]
)
@pytest.mark.usefixtures("rough_eps")
def test_groups(hypcore, table, source):
    Path("g.txt").write_text("".join(f"{group}\n" for group in GROUPS.tolist()))
    pd.DataFrame(X.double().numpy()).add_prefix("x").assign(kind=GROUPS.numpy()).to_csv("x.csv")
    right = HyperbolicKCenterCoreset(size=4, k=2).select(X, batch=GROUPS)
    plot = "--plot p.png" * source.startswith("x.npy")
    report = hypcore(f"select {source} --size 4 --k 2 --json {plot}").report
    assert (report["indices"], report["groups"]) == (right.indices.tolist(), ["0", "1", "2"])
    assert report["cover_radius"] == pytest.approx(right.cover_radius.tolist())


def test_shards_by_chunks(hypcore, monkeypatch):
    os.mkdir("shards")
    for place, part in enumerate(X.split(90)):
        columns = {"id": LABELS[90 * place : 90 * place + 90], "v": list(part.numpy())}
        pd.DataFrame(columns).to_parquet(f"shards/{place}.parquet", row_group_size=40)
    flags = "--objective representatives --size 9 --json"
    whole = hypcore(f"select x.npy {flags}").report
    monkeypatch.setattr(select, "_MOST_COLUMNAR_VALUES_WHOLE", 100)
    for names in ("shards", " ".join(f"shards/{place}.parquet" for place in range(5))):
        report = hypcore(f"select {names} {flags} --labels").report
        assert (report["route"], report["indices"]) == ("chunks", whole["indices"])
        assert report["labels"] == [LABELS[row] for row in whole["indices"]]
    assert "outside the folder" in hypcore("select shards --size 2 -o shards/out.parquet").err


def advised(message):
    return message.rstrip().partition("pass ")[2].removesuffix(" if it is theirs")


def test_the_advice_about_hyperboloid_rows_gives_the_right_picks(hypcore):
    t = np.array([0.0, 1, 3, 7])
    np.savetxt("h.txt", np.stack([np.cosh(t), np.sinh(t), 0 * t], 1))
    assert (flags := advised(hypcore("select h.txt --size 3").err)) == "--coordinates hyperboloid"
    assert hypcore(f"select h.txt --size 3 {flags}").numbers == [3, 0, 2]


def test_a_saved_curvature_gives_the_right_radius(hypcore):
    ball = geoopt.PoincareBall(0.25)
    torch.save({"w": X, **ball.state_dict(prefix="ball.")}, "x.pt")
    right = HyperbolicKCenterCoreset(size=3, manifold=ball).select(X).cover_radius.item()
    assert hypcore("select x.pt --size 3 --json").report["cover_radius"] == right


@pytest.mark.parametrize(
    ("header", "column"),
    [("# id kappa theta r", "kappa"), ("id Inf.Kappa Inf.Theta Inf.Hyp.Rad.", "Inf.Kappa")],
)
def test_a_hidden_degree_is_no_radius(hypcore, header, column):
    Path("map.txt").write_text(f"{header}\na 90.5 0.1 1.5\nb 2.5 2.1 9.5\nc 30.5 4.1 3.5\n")
    refusal = hypcore("select map.txt --size 1 --coordinates polar").err
    assert f"its column {column!r} would be taken for the distance" in refusal
    assert hypcore(f"select map.txt --size 1 --coordinates polar {advised(refusal)}").numbers == [1]


@pytest.mark.parametrize(
    ("header", "column"), [("# id kappa theta", "kappa"), ("id theta r", "theta")]
)
def test_polar_columns_in_another_order_are_named(hypcore, header, column):
    Path("map.txt").write_text(f"{header}\na 90.5 0.1\nb 2.5 2.1\n")
    assert f"column {column!r}" in hypcore("select map.txt --size 1 --coordinates polar").err


def test_a_last_column_named_t_is_the_time(hypcore):
    t = np.array([0.0, 1, 3, 7])
    pd.DataFrame({"x": np.sinh(t), "t": np.cosh(t)}).to_csv("h.csv")
    report = hypcore("select h.csv --size 2 --coordinates hyperboloid --json").report
    assert (report["indices"], report["cover_radius"]) == ([3, 0], pytest.approx(3))


@pytest.mark.parametrize("flags", ["", "--columns r,theta"])
def test_an_angle_is_not_taken_for_a_coordinate_of_the_ball(hypcore, flags):
    Path("map.csv").write_text("r,theta\n0.1,0.9\n0.5,0.1\n")
    line = f"select map.csv --size 1 {flags}"
    assert "column 'theta'" in hypcore(line).err
    assert hypcore(f"{line} --coordinates polar").numbers == [1]
    assert hypcore(f"{line} --coordinates ball").numbers == [0]


@pytest.mark.parametrize("suffix", [".npy", ".pt", ".txt", ".csv", ".parquet"])
def test_a_write_that_fails_names_the_path_and_the_cause_and_leaves_the_old_file(hypcore, suffix):
    resource = pytest.importorskip("resource")
    Path(name := f"out{suffix}").write_text("old")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (300, limits[1]))
    try:
        outcome = hypcore(f"select x.npy --size 300 -o {name}")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert outcome == (1, "", f"hypcore: error: -o {name} cannot be written: File too large\n")
    assert (sorted(os.listdir()), Path(name).read_text()) == ([name, "x.npy"], "old")


def test_a_folder_that_vanishes(hypcore, monkeypatch):
    os.mkdir("results")
    read = io.read
    monkeypatch.setattr(io, "read", lambda *both: os.rmdir("results") or read(*both))
    error = hypcore("select x.npy --size 3 -o results/out.npy").err
    assert (
        error == "hypcore: error: -o results/out.npy cannot be written: No such file or directory\n"
    )


@pytest.mark.skipif(sys.platform != "linux", reason="needs /dev/full")
def test_signals_leave_nothing_and_a_full_standard_output_is_named(tmp_path):
    np.save(tmp_path / "x.npy", X)
    (tmp_path / "scratch").mkdir()
    code = """
import os, signal, sys, time
from torch_hypcore.cli import main
assert main("select x.npy --size 3".split()) == 1
signal.signal(signal.SIGINT, signal.default_int_handler)  # a run in the background ignores it
os.fsync = lambda _: signal.raise_signal(signal.SIGINT)
assert main("select x.npy --size 3 -o out.npy".split()) == 130
os.fsync = lambda _: (open("writing", "w").close(), time.sleep(60))
assert main("select x.npy --size 3 -o out.npy".split()) == 143
sys.exit(main("select - --size 3".split()))
"""
    with open("/dev/full", "wb") as full:
        process = subprocess.Popen(
            [sys.executable, "-c", code],
            cwd=tmp_path,
            env={**os.environ, "TMPDIR": str(tmp_path / "scratch")},
            **{"stdin": subprocess.PIPE, "stdout": full, "stderr": subprocess.PIPE, "text": True},
        )
    for sign in ("writing", "scratch/hypcore-*/content"):
        while not any(tmp_path.glob(sign)) and process.poll() is None:
            time.sleep(0.02)
        process.send_signal(signal.SIGTERM)
    assert process.wait() == 143
    error = process.communicate()[1]
    assert error == "hypcore: error: standard output cannot be written: No space left on device\n"
    assert sorted(path.name for path in tmp_path.rglob("*")) == ["scratch", "writing", "x.npy"]
