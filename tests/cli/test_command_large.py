"""The command by chunks, and under torchrun."""

import json
import os
import sys

import numpy as np
import pytest
import torch

from tests.support import fresh
from tests.support.adversary import worst_ratio
from tests.support.command import Outcome, X
from torch_hypcore import HyperbolicKCenterCoreset, assign, datasets
from torch_hypcore.cli import select
from torch_hypcore.io import Table, limits
from torch_hypcore.selection.stream import CoresetStream


def inner_first(x):
    return x[x.norm(dim=1).argsort()]


@pytest.mark.parametrize(("rows", "chunk"), [(40, 1), (400, 37), (400, 399)])
def test_chunks_keep_the_promise(hypcore, rows, chunk):
    x = datasets.hierarchy(rows, dim=2).points
    np.save("x.npy", np.asfortranarray(x).astype(">f4"))
    report = hypcore(f"select x.npy --k 2 --eps 0.2 --chunk-size {chunk} --json").report
    assert (report["route"], report["eps"]) == ("chunks", 0.2)
    assert len(set(report["indices"])) == report["size"] < min(rows, 100)
    assert worst_ratio(x, report["indices"], 2) <= 1.2


def test_chunks_avoid_the_bad_order(hypcore):
    x = inner_first(datasets.hierarchy(20_000).points)
    np.save("x.npy", x)
    stream = CoresetStream(k=4, eps=0.1)
    for chunk in x.split(1000):
        stream.update(chunk)
    kept = len(hypcore("select x.npy --k 4 --eps 0.1 --chunk-size 1000").numbers)
    assert kept <= 1.5 * len(HyperbolicKCenterCoreset(k=4, eps=0.1)(x)) < len(stream.rows) / 4


@pytest.mark.parametrize("mode", ["--k 4 --eps 0.1", "--k 16 --eps 0.25"])
def test_wordnet_with_inner_rows_first_keeps_few(hypcore, real_data, mode):
    np.save("x.npy", inner_first(real_data("wordnet_nouns_d10")[0]))
    assert len(hypcore(f"select x.npy {mode} --chunk-size 4106").numbers) <= 120


@pytest.mark.parametrize(("budget", "size"), [("--size 20", 20), ("--ratio 1", 400)])
def test_a_budget_by_chunks_bounds_its_cover_radius(hypcore, budget, size):
    report = hypcore(f"select x.npy {budget} --chunk-size 50 --json").report
    assert len(set(report["indices"])) == size
    assert assign(X, X[report["indices"]]).distances.max() <= report["cover_radius"]


@pytest.mark.parametrize(
    "mode", ["--k 2", "--objective representatives --size 5", "--objective stratified --size 5"]
)
def test_a_row_in_a_late_chunk_has_its_number_in_the_file(hypcore, mode):
    np.save("x.npy", X.index_fill(0, torch.tensor([333]), torch.nan))
    error = hypcore(f"select x.npy {mode} --chunk-size 100").err
    assert "x.npy: row 333 is not finite" in error
    assert "1 of 100 rows from row 300 on" in error
    report = hypcore(f"select x.npy {mode} --chunk-size 100 --on-invalid clip --json").report
    assert 333 not in report["indices"]


def test_a_size_of_0_keeps_no_row_by_chunks(hypcore):
    np.save("x.npy", X)
    assert hypcore("select x.npy --size 0 --chunk-size 100").numbers == []


@pytest.mark.parametrize(
    ("mode", "passes"),
    [
        ("--k 2", 2),
        ("--size 5", 2),
        ("--size 5 --on-invalid clip", 2),
        ("--size 5 --outliers 3", 3),
        ("--size 5 --outliers 3 --on-invalid clip", 4),
        ("--objective representatives --size 5", 2),
        ("--objective stratified --size 5", 2),
        ("--objective stratified --size 5 --on-invalid clip", 3),
    ],
)
def test_chunks_read_the_file_as_often_as_the_manual_says(hypcore, monkeypatch, mode, passes):
    np.save("x.npy", X)
    take, taken = Table.take, []
    monkeypatch.setattr(Table, "take", lambda *given: taken.append(take(*given)) or taken[-1])
    assert hypcore(f"select x.npy {mode} --chunk-size 100 --json").report["route"] == "chunks"
    assert sum(map(len, taken)) == passes * len(X)


def test_the_route_follows_the_size(hypcore, monkeypatch):
    def route(flags):
        return hypcore(f"select x.npy {flags} --json").report["route"]

    assert route("--k 2") == "whole"
    monkeypatch.setattr(select, "_MOST_VALUES_WHOLE", 1000)
    assert route("--k 2") == "chunks"
    assert route("--k 2 --chunk-size 400") == route("--size 5") == "whole"
    monkeypatch.setattr(limits, "memory", lambda: 10_000)
    assert route("--size 5") == "chunks"
    for flags in ("--size 5 --k 2", "--k 2 --method paper"):
        assert "needs all rows at once" in hypcore(f"select x.npy {flags}").err


STRATIFIED = "select x.npy --objective stratified --size 30 --scores s.npy --seed 1 --json"
ON_RANKS = {
    "budget": "select x.npy --size 12 --k 2 --json -o o.npy",
    "bad row": "select bad.npy --k 2 -o none.npy",
    "scores": STRATIFIED,
    "initial": "select x.npy --size 3 --initial 0",
    "cluster": "cluster x.npy --k 2",
}
# torchrun's store serves one process group, so the later commands meet in files.
SCRIPT = f"""
import contextlib, functools, io, json, os, torch.distributed as dist
from torch_hypcore.cli import main
rank, join, outcomes = int(os.environ["RANK"]), dist.init_process_group, dict()
for name, line in {ON_RANKS}.items():
    out, err = io.TextIOWrapper(io.BytesIO()), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        outcomes[name] = main(line.split()), out.buffer.getvalue().decode(), err.getvalue()
    store = dist.FileStore(name + ".store", 2)
    dist.init_process_group = functools.partial(join, store=store, rank=rank, world_size=2)
with open("rank%d.json" % rank, "w") as file:
    json.dump(outcomes, file)
"""


@pytest.fixture(scope="module")
def torchrun(tmp_path_factory):
    """The folder of one launch on two ranks, and each rank's outcome of each line."""
    folder = tmp_path_factory.mktemp("torchrun")
    arrays = {"x": X, "bad": X.index_fill(0, torch.tensor([333]), 2), "s": np.arange(400) % 5}
    for name, array in arrays.items():
        np.save(folder / name, array)
    (folder / "script.py").write_text(SCRIPT)
    launch = "--nnodes 1 --nproc-per-node 2 --local-addr 127.0.0.1"
    launch += " --rdzv-backend c10d --rdzv-endpoint 127.0.0.1:0"
    launch += " --start-method fork --run-path script.py"  # so the ranks have torch already
    loopback = "lo0" if sys.platform == "darwin" else "lo"
    env = {**os.environ, "GLOO_SOCKET_IFNAME": loopback, "OMP_NUM_THREADS": "1"}
    fresh.run(f"from torch.distributed.run import main; main({launch.split()})", folder, env)
    ranks = [json.loads((folder / f"rank{rank}.json").read_text()) for rank in range(2)]
    return folder, {name: [Outcome(*rank[name]) for rank in ranks] for name in ON_RANKS}


def test_under_torchrun_only_the_first_rank_writes(hypcore, torchrun):
    folder, outcomes = torchrun
    first, second = outcomes["budget"]
    assert first.report["route"] == "ranks"
    assert first.report["indices"] == np.load(folder / "o.npy").tolist()
    assert first.report["indices"] == hypcore("select x.npy --size 12").numbers
    assert "kept 12 of 400 rows" in first.err
    assert second == (0, "", "")


def test_under_torchrun_a_bad_row_is_reported_once(torchrun):
    folder, outcomes = torchrun
    assert [outcome.status for outcome in outcomes["bad row"]] == [1, 1]
    error = "".join(outcome.err for outcome in outcomes["bad row"])
    assert error.count("hypcore: error") == 1
    assert "bad.npy: row 333 is not inside the ball" in error
    assert not (folder / "none.npy").exists()


def test_under_torchrun_each_rank_takes_its_scores(hypcore, torchrun):
    np.save("s.npy", np.arange(400) % 5)
    assert torchrun[1]["scores"][0].report == {**hypcore(STRATIFIED).report, "route": "ranks"}


@pytest.mark.parametrize("name", ["initial", "cluster"])
def test_under_torchrun_what_needs_one_process_is_refused(torchrun, name):
    first = torchrun[1][name][0]
    assert (first.status, first.out) == (2, "")
    assert "one process" in first.err


def test_invalid_rows_are_counted_once_whether_or_not_they_come_in_chunks(hypcore):
    x = X.clone()
    x[[3, 333]], x[[4, 200, 300]] = torch.nan, 2.0
    np.save("x.npy", x)
    for flags in ("", "--chunk-size 100"):
        error = hypcore(f"select x.npy --k 2 --on-invalid clip {flags}").err
        assert error.count("warning") == 1
        assert f"--on-invalid clip met invalid rows: of {len(x):,}, it moved in 3 " in error
        assert "2 that are not finite" in error
