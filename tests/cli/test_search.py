"""`hypcore neighbors`, `deduplicate` and `score` give what the library does."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

from tests.support.command import X
from tests.support.points import line
from torch_hypcore import HyperbolicRepresentatives, knn, label_agreement, radius_neighbors, rarity


@pytest.fixture
def tables(hypcore):
    """Rows on a line. The kinds come in another order in the second file, and one is new."""
    for name, labels, places, kinds in (
        ("a", "pqrs", (0, 0.1, 2, 2.3), "uuuv"),
        ("b", "xyz", (0.2, 2.05, 2), "wvu"),
    ):
        columns = {"name": list(labels), "kind": list(kinds), "votes": np.arange(-len(places), 0)}
        pd.DataFrame({**columns, "vector": line(*places).tolist()}).to_parquet(f"{name}.parquet")
    return lambda words: hypcore(words, "--labels-from", "name")


def cells(text):
    return [row.split("\t") for row in text.splitlines()]


def test_neighbors_in_every_form(hypcore):
    expected = knn(X, k=2, centered=True)
    printed = np.array(cells(hypcore("neighbors x.npy --k 2 --centered").out), float)
    columns = torch.arange(400).repeat_interleave(2), *vars(expected).values()
    assert printed.T.tolist() == [column.flatten().tolist() for column in columns]
    assert hypcore("neighbors x.npy --k 2 --centered -o n.npy").out == ""
    assert np.load("n.npy").tolist() == expected.indices.tolist()

    edges = radius_neighbors(X, radius=4, max_neighbors=2)
    report = hypcore("neighbors x.npy --radius 4 --max-neighbors 2 --json -o e.npy").report
    assert report["edge_index"] == np.load("e.npy").tolist() == edges.edge_index.tolist()
    assert report["distances"] == edges.distances.tolist()
    assert hypcore("neighbors x.npy --radius 0 -o none.parquet").status == 0
    assert len(pd.read_parquet("none.parquet")) == 0


def test_queries_meet_the_group_of_their_name(tables):
    words = "neighbors a.parquet --queries b.parquet --k 2 --groups-from kind"
    printed = cells(tables(f"{words} --labels").out)
    assert [row[:2] for row in printed] == [["y", "s"], ["z", "r"], ["z", "q"]]
    assert tables(f"{words} --labels --json -o n.csv").report["query_labels"] == list("xyz")
    table = pd.read_csv("n.csv")
    assert table.pop("distance").tolist() == pytest.approx([0.25, 0, 1.9])
    expected = {"query": [1, 2, 2], "query_label": list("yzz"), "index": [3, 2, 1]}
    assert table.to_dict("list") == {**expected, "label": list("srq")}


def test_deduplicate_keeps_whole_rows_and_tells_what_stands_for_the_rest(tables):
    words = "deduplicate a.parquet --radius 0.5"
    assert tables(words).numbers == [0, 2]
    assert tables(f"{words} --groups-from kind").numbers == [0, 2, 3]
    assert tables(f"{words} --scores-from votes -o kept.parquet --dropped d.csv").status == 0
    kept, given = pd.read_parquet("kept.parquet"), pd.read_parquet("a.parquet")
    assert kept[given.columns].equals(given.iloc[[1, 3]].reset_index(drop=True))
    dropped = pd.read_csv("d.csv").round(9).values.tolist()
    assert dropped == [[0, "p", 1, "q", 0.1], [2, "r", 3, "s", 0.3]]


def test_deduplicate_against_a_second_file(tables):
    words = "deduplicate a.parquet --against b.parquet"
    assert tables(f"{words} --radius 0.15 --labels --dropped d.txt").out == "p\ns\n"
    assert [row[:2] for row in cells(Path("d.txt").read_text())] == [["q", "x"], ["r", "z"]]
    assert tables(f"{words} --radius 9 --json -o none.csv").report["representative"] == [0, 0, 2, 1]
    assert len(pd.read_csv("none.csv")) == 0


@pytest.mark.parametrize(
    ("words", "status", "message"),
    [
        ("neighbors x.npy", 2, "--k --radius is required"),
        ("neighbors x.npy --radius nan", 2, "is not a distance"),
        ("neighbors x.npy --radius 0 --centered", 2, "--centered does not go with --radius"),
        ("neighbors x.npy --k 1 --queries bad.npy --groups g.txt", 2, "pass --groups-from"),
        ("neighbors x.npy --k 1 --queries bad.npy", 1, "bad.npy: row 0 is not inside"),
        ("neighbors x.npy --k 1 --queries narrow.npy", 1, "narrow.npy: 400 x 2"),
        ("deduplicate x.npy --radius 1 --against bad.npy -o bad.npy", 2, "is the input"),
    ],
)
def test_refusals(hypcore, words, status, message):
    np.save("bad.npy", X + 1), np.save("narrow.npy", X[:, :2])
    outcome = hypcore(words)
    assert (outcome.status, message in outcome.err) == (status, True), outcome.err


@pytest.fixture
def classes(hypcore):
    """A table with a class for most rows, some of them wrong."""
    labels = (X[:, 0] > 0).long().where(torch.arange(400) % 9 > 0, 1)
    labels[:6] = torch.tensor([-1] * 3 + [-100] * 3)
    kinds = pd.Series(labels.numpy(), dtype="Int64").mask(labels.numpy() == -1)
    names = [f"row {row}" for row in range(400)]
    pd.DataFrame({"name": names, "kind": kinds, "vector": X.tolist()}).to_parquet("c.parquet")
    return labels


def test_scores_in_every_form(hypcore, classes):
    agreement = label_agreement(X, classes).tolist()
    words = "score c.parquet --by agreement --labels-from kind"
    assert list(map(float, hypcore(words).out.split())) == agreement
    assert hypcore(f"{words} --json -o a.parquet").report["scores"] == agreement
    assert pd.read_parquet("a.parquet")["score"].tolist() == agreement
    assert hypcore("score x.npy --by rarity -o r.npy").out == ""
    assert np.load("r.npy").tolist() == rarity(X).tolist()


def test_select_by_scores(hypcore, classes):
    mask = label_agreement(X, classes) >= 0.4
    expected = HyperbolicRepresentatives(size=9)(X, mask=mask, scores=rarity(X, mask=mask))
    words = "select c.parquet --objective representatives --size 9 --labels-from kind --json"
    report = hypcore(f"{words} --rarity --min-agreement 0.4").report
    assert report["indices"] == expected.tolist()
    assert report["doubted"] == (~mask).sum() > 0


def test_a_row_that_is_not_finite_is_not_doubted(hypcore, classes):
    x = X.index_fill(0, torch.tensor([7, 8]), torch.nan)
    np.save("gaps.npy", x)
    np.savetxt("kinds.txt", classes, "%d")
    shown = x[:, 0].isfinite()
    doubted = label_agreement(X[shown], classes[shown]) < 0.4
    words = "select gaps.npy --size 3 --names kinds.txt --min-agreement 0.4 --on-invalid clip"
    assert hypcore(f"{words} --json").report["doubted"] == doubted.sum()


@pytest.mark.parametrize(
    ("words", "status", "cause"),
    [
        ("score x.npy --by agreement", 1, "agreement needs labels"),
        ("score c.parquet --by agreement", 1, "name their classes with --labels-from"),
        ("score c.parquet --by agreement --labels-from kind --groups-from name", 1, "two classes"),
        ("select x.npy --size 3 --rarity", 2, "does not apply to --objective kcenter"),
        ("select x.npy --size 3 --min-agreement 40", 2, "from 0 to 1"),
        ("select x.npy --size 3 --objective stratified --rarity --scores s", 2, "only one"),
        ("select x.npy --size 3 --objective stratified --rarity --chunk-size 9", 1, "all rows"),
    ],
)
def test_scores_that_cannot_be_had(hypcore, classes, words, status, cause):
    outcome = hypcore(words)
    assert outcome.status == status
    assert cause in outcome.err
