"""`--objective`, `--outliers`, `--scores`, and weights in the output."""

from pathlib import Path

import numpy as np
import pytest
import torch

from tests.support.command import X
from tests.support.points import seeded
from torch_hypcore import HyperbolicKCenterCoreset, assign, datasets, isolation
from torch_hypcore.io import limits
from torch_hypcore.selection.modules import MODULES

SCORES = torch.arange(400) % 7
each_objective = pytest.mark.parametrize("objective", ["representatives", "stratified"])


@each_objective
def test_flags_mirror_the_module(hypcore, objective):
    np.save("s.npy", SCORES)
    line = f"select x.npy --objective {objective} --size 9 --scores s.npy --seed 3"
    expected = MODULES[objective](size=9).select(X, scores=SCORES, generator=seeded(3))
    indices, weights = expected.indices.tolist(), expected.weights.tolist()
    report = hypcore(f"{line} --json -o o.npy --weights w.pt --plot p.png").report
    assert (report["objective"], report["eps"]) == (objective, None)
    assert report["indices"] == np.load("o.npy").tolist() == indices
    assert report["weights"] == torch.load("w.pt").tolist() == weights
    hypcore(f"{line} -o o.txt")
    assert hypcore(line).out == Path("o.txt").read_text()
    assert np.loadtxt("o.txt").T.tolist() == [indices, weights]


@each_objective
@pytest.mark.parametrize("flags", ["", "--scores s.npy", "--scores s.npy --on-invalid clip"])
def test_chunks_give_the_picks_of_the_whole(hypcore, monkeypatch, objective, flags):
    x = datasets.hierarchy(6000).points
    if "clip" in flags:
        x[[0, 77, 5999]] = torch.nan
    np.save("x.npy", x), np.save("s.npy", np.arange(6000) % 7)
    line = f"select x.npy --objective {objective} --size 100 --seed 1 {flags} --json"
    whole = hypcore(line).report
    assert hypcore(f"{line} --chunk-size 701").report == {**whole, "route": "chunks"}
    monkeypatch.setattr(limits, "memory", lambda: 100_000)
    assert hypcore(line).report == {**whole, "route": "chunks"}


@pytest.mark.parametrize("outliers", [40, 0.1])
def test_outliers_whole_and_by_chunks(hypcore, outliers):
    line, junk = f"select x.npy --size 20 --outliers {outliers}", isolation(X).topk(40).indices
    assert hypcore(line).numbers == HyperbolicKCenterCoreset(size=20, outliers=40)(X).tolist()
    assert "without the outliers" in hypcore(line).err
    report = hypcore(f"{line} --chunk-size 37 --json").report
    assert len(set(report["indices"]) - set(junk.tolist())) == 20
    distances = assign(X, X[report["indices"]]).distances.index_fill(0, junk, 0)
    assert distances.max() <= report["cover_radius"]
    everything = hypcore(f"select x.npy --ratio 1 --outliers {outliers} --chunk-size 37").numbers
    assert sorted(everything + junk.tolist()) == list(range(400))


def test_a_new_module_is_offered_with_the_flags_that_its_signatures_name(hypcore, monkeypatch):
    class Reversed(HyperbolicKCenterCoreset):
        def __init__(self, *, size=None, manifold=None, c=None, coordinates=None, **options):
            super().__init__(size=size, manifold=manifold, c=c, coordinates=coordinates, **options)

        def select(self, x):
            found = super().select(x)
            return found._replace(indices=found.indices.flip(0))

    monkeypatch.setitem(MODULES, "reversed", Reversed)
    line = "select x.npy --objective reversed --size 3"
    assert hypcore(line).numbers == hypcore("select x.npy --size 3").numbers[::-1]
    for flag in ("--k 2", "--seed 1", "--groups-from g", "--weights w.npy"):
        assert f"{flag.split()[0]} does not apply" in hypcore(f"{line} {flag}").err


LINES = "\n".join(map(str, SCORES.tolist()))
SCORE_FILES = {
    "a column": lambda name: np.save(name, SCORES.float()[:, None]),
    "big-endian": lambda name: np.save(name, SCORES.numpy().astype(">i2")),
    "torch": lambda name: torch.save({"loss": SCORES.bfloat16().requires_grad_()}, name),
    "text": lambda name: Path(name).write_text(LINES),
    "a header": lambda name: Path(name).write_text(f"# run 3\nloss\n{LINES}\n\n", "utf-16"),
}


@pytest.mark.parametrize("form", SCORE_FILES)
def test_scores_in_each_form(hypcore, form):
    SCORE_FILES[form]("s.npy")
    report = hypcore(
        "select x.npy --objective representatives --size 5 --scores s.npy --json"
    ).report
    assert report["indices"] == MODULES["representatives"](size=5)(X, scores=SCORES).tolist()


@pytest.mark.parametrize(
    ("flags", "status", "message"),
    [
        ("--objective stratified", 2, "pass --size or --ratio"),
        (
            "--objective stratified --size 2 --k 2",
            2,
            "--k does not apply to --objective stratified",
        ),
        ("--objective stratified --size 2 --outliers 1", 2, "or pass --objective kcenter"),
        ("--size 2 --scores s.txt", 2, "--scores does not apply to --objective kcenter"),
        ("--size 2 --k 1 --outliers 3", 2, "--outliers 3 does not go with --k"),
        ("--size 2 --outliers 1.5", 2, "--outliers 1.5 is out of range"),
        ("--size 2 --outliers 2%", 2, "not a count or a share"),
        ("--objective stratified --size 2 --scores s.txt -o s.txt", 2, "is the input"),
        ("--objective stratified --size 2 -o o.npy --weights o.npy", 2, "another output"),
        ("--objective stratified --size 2 --scores x.npy", 1, "shape (400, 10); pass one number"),
        ("--objective stratified --size 2 --scores s.txt", 1, "s.txt: the score of row 399 is -1"),
        (
            "--objective stratified --size 2 --scores few.txt",
            1,
            "holds 2 scores, and x.npy has 400",
        ),
        ("--objective stratified --size 2 --scores two.txt", 1, "line 1 holds '0,5'"),
    ],
)
def test_errors(hypcore, flags, status, message):
    for name, text in {"s": "1\n" * 399 + "-1", "few": "1\n2", "two": "0,5\n" * 400}.items():
        Path(f"{name}.txt").write_text(text)
    outcome = hypcore(f"select x.npy {flags}")
    assert (outcome.status, outcome.out) == (status, "")
    assert message in outcome.err
