"""The command on files that are selected from whole."""

import io
import os
import subprocess
import sys
from pathlib import Path

import geoopt
import numpy as np
import pytest
import torch

import torch_hypcore
from tests.support.clipping import CLIPS
from tests.support.command import X
from torch_hypcore import HyperbolicKCenterCoreset, kcenter
from torch_hypcore.io import limits

COMMAND = [sys.executable, "-m", "torch_hypcore"]


def load_word2vec_binary(path):
    content, rows = path.read_bytes().split(b"\n", 1)[1], []
    while content:
        content = content.split(b" ", 1)[1]
        rows.append(np.frombuffer(content[:40], "<f4"))
        content = content[40:]
    return np.stack(rows)


REAL_FILES = {
    "dblp.t7": (lambda path: torch.load(path, "cpu")[0], {}),
    "cone_moments_300.pth": (lambda path: torch.load(path, "cpu")["embeddings"], {"c": 0.1}),
    "planaria.csv": (lambda path: np.loadtxt(path, delimiter=","), {}),
    "Drosophila2.coord": (lambda path: np.loadtxt(path, usecols=(1, 2)), {"coordinates": "polar"}),
    "poincare_vectors.bin": (load_word2vec_binary, {}),
    "wordnet_mammals_d5.w2v.txt": (lambda p: np.loadtxt(p, skiprows=1, usecols=range(1, 6)), {}),
}


def flags(settings):
    return " ".join(f"--{name.replace('_', '-')} {value}" for name, value in settings.items())


@pytest.mark.parametrize("settings", [{"k": 4, "eps": 0.25}, {"size": 64}], ids=flags)
@pytest.mark.parametrize("name", REAL_FILES)
def test_real_files_give_the_indices_of_the_library(hypcore, data_folder, name, settings):
    path, (load, space) = data_folder / "files" / name, REAL_FILES[name]
    expected = HyperbolicKCenterCoreset(**settings, **space)(torch.as_tensor(load(path)))
    assert hypcore(f"select {flags(settings | space)}", path).numbers == expected.tolist()


@pytest.mark.parametrize(
    "settings",
    [
        {"k": 3},
        {"k": 3, "eps": 0.5, "method": "paper"},
        {"size": 9, "k": 2, "c": 0.5},
        {"ratio": 0.1, "coordinates": "hyperboloid-space", "backend": "torch"},
        {"size": 9, "c": 1.5, "on_invalid": "clip"},
    ],
    ids=flags,
)
@CLIPS
@pytest.mark.usefixtures("rough_eps")
def test_flags_mirror_the_module(hypcore, settings):
    expected = HyperbolicKCenterCoreset(**settings).select(X)
    plain = hypcore(f"select x.npy {flags(settings)}")
    assert plain.numbers == expected.indices.tolist()
    assert f"kept {len(expected.indices)} of 400 rows" in plain.err
    report = hypcore(f"select x.npy {flags(settings)} --json").report
    assert (report["format_version"], report["indices"]) == (1, plain.numbers)
    for name in ("eps", "lower_bound", "cover_radius"):
        assert report[name] == getattr(expected, name)


def test_an_infinite_eps_is_null(hypcore):
    outcome = hypcore("select x.npy --size 2 --k 4 --json")
    assert outcome.report["eps"] is None
    assert "no eps proved" in outcome.err


def test_a_warning_is_one_line_even_when_quiet(hypcore):
    outcome = hypcore("select x.npy --k 4 --eps 0.01 --max-size 6 -q")
    assert len(outcome.numbers) == 6
    assert outcome.err.startswith("hypcore: warning: --max-size 6")
    assert outcome.err.count("\n") == 1


def test_the_manifold_of_a_checkpoint_is_the_default_space(hypcore):
    lorentz = geoopt.Lorentz(2.0)
    x = lorentz.expmap0(torch.nn.functional.pad(X, (1, 0)))
    torch.save({"x": geoopt.ManifoldParameter(x, manifold=lorentz)}, "model.pt")
    report = hypcore("select model.pt --size 9 --json").report
    assert (report["c"], report["coordinates"]) == (0.5, "hyperboloid")
    assert report["indices"] == HyperbolicKCenterCoreset(size=9, manifold=lorentz)(x).tolist()
    report = hypcore("info model.pt --c 2 --json").report
    assert (report["c"], report["coordinates"]) == (2, "hyperboloid")


@pytest.mark.parametrize(
    ("name", "load"),
    [("o.npy", np.load), ("o.pt", torch.load), ("o.TXT", lambda name: np.loadtxt(name, int))],
)
def test_output_files(hypcore, name, load):
    assert hypcore(f"select x.npy --size 5 -q -o {name}") == (0, "", "")
    assert load(name).tolist() == hypcore("select x.npy --size 5").numbers
    assert sorted(os.listdir()) == [name, "x.npy"]


def test_a_failed_write_leaves_the_old_file(hypcore, monkeypatch):
    def fail(_):
        raise OSError(28, "No space left on device")

    Path("o.txt").write_text("old")
    monkeypatch.setattr(os, "fsync", fail)
    outcome = hypcore("select x.npy --size 5 -o o.txt")
    assert (outcome.status, Path("o.txt").read_text()) == (1, "old")
    assert "No space left" in outcome.err
    assert sorted(os.listdir()) == ["o.txt", "x.npy"]


@pytest.mark.parametrize("link", [os.symlink, os.link])
def test_the_input_is_never_overwritten(hypcore, link):
    link("x.npy", "other.npy")
    for output in ("./x.npy", "other.npy"):
        assert "is the input" in hypcore(f"select x.npy --size 5 -o {output}").err
    assert np.array_equal(np.load("x.npy"), X)


@pytest.mark.parametrize(
    ("line", "status", "message"),
    [
        ("", 2, "required"),
        ("select x.npy", 2, "pass --k (with --eps)"),
        ("select x.npy --k 0", 2, "--k 0 is too small"),
        ("select x.npy --k 2 --eps nan", 2, "--eps nan is out of range"),
        ("select x.npy --size 2 --eps 0.1", 2, "leave out --eps"),
        ("select x.npy --size 2 --c -1", 2, "spherical"),
        ("select x.npy --siz 2", 2, "unrecognized"),
        ("select x.npy --size 2 --device nowhere", 2, "no device 'nowhere'"),
        ("select x.npy --size 2 --device meta", 2, "no device 'meta'"),
        ("select x.npy --size 2 --encoding hex", 2, "not a known encoding"),
        ("select x.npy --size 2 --labels", 1, "--labels needs labels"),
        ("select x.npy --size 2 --c 9", 1, "or pass --on-invalid clip"),
        ("select absent --size 2", 1, "absent: No such file"),
        ("select x.npy/inner --size 2", 1, "Not a directory"),
        ("select absent --size 2 -o nowhere/o.npy", 1, "-o nowhere/o.npy cannot be written"),
        ("select absent --size 2 -o o.xlsx", 2, "use .npy, .pt, .txt"),
        ("cluster x.npy", 2, "--k"),
        ("cluster x.npy --k 2 -o o.txt --centers o.txt", 2, "another output"),
    ],
)
def test_an_error_is_one_line(hypcore, line, status, message):
    outcome = hypcore(line)
    assert (outcome.status, outcome.out, outcome.err.count("\n")) == (status, "", 1)
    assert outcome.err.startswith("hypcore: error: ")
    assert message in outcome.err
    assert os.listdir() == ["x.npy"]


def test_an_invalid_row_of_text_is_named_by_its_line(hypcore):
    Path("x.csv").write_text("x,y\n0.5,0.5\n\n1.5,0.5\n")
    assert "x.csv: row 1 (line 4) is not inside" in hypcore("select x.csv --size 1").err


def test_clip_keeps_the_indices_of_rows_after_a_gap(hypcore):
    Path("x.csv").write_text("0.1,0.1\n0.2,\n0.5,0.5\n")
    assert hypcore("select x.csv --size 2 --on-invalid clip").numbers == [2, 0]


def test_labels_stay_text_and_one_a_line(hypcore):
    labels = ["a\nb\tc", "\x1b[2J\x9b", "x\u2028\u202ey", "犬 👨\u200d🔬", "\ud800"]
    shown = [r"a\nb\tc", r"\x1b[2J\x9b", r"x\u2028\u202ey", labels[3], r"\ud800"]
    torch.save({"x": X[:5], "names": labels}, "x.pt")
    order = hypcore("select x.pt --size 5").numbers
    assert hypcore("select x.pt --size 5 --labels").out.splitlines() == [shown[i] for i in order]
    assert hypcore("select x.pt --size 5 --labels --json").report["labels"] == [
        labels[i] for i in order
    ]
    for name, load in (("o.npy", np.load), ("o.pt", torch.load)):
        hypcore(f"select x.pt --size 5 --labels -o {name}")
        assert list(load(name)) == [shown[i] for i in order]
    assert hypcore("cluster x.pt --k 1 --labels").out.splitlines() == [f"{s}\t0" for s in shown]


def test_labels_in_another_encoding_ask_for_it(hypcore):
    Path("x.csv").write_bytes("café,0.5,0.5\n".encode("cp1252"))
    outcome = hypcore("select x.csv --size 1 --labels")
    assert outcome.out == "caf\\xe9\n"
    assert "--encoding" in outcome.err
    assert hypcore("select x.csv --size 1 --labels --encoding cp1252").out == "café\n"


def test_standard_input(hypcore, monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(Path("x.npy").read_bytes())))
    assert hypcore("select - --size 5").numbers == hypcore("select x.npy --size 5").numbers


@pytest.mark.parametrize("discrete", [False, True])
def test_cluster_gives_the_result_of_kcenter(hypcore, discrete):
    expected = kcenter(X, 3, discrete)
    line = "cluster x.npy --k 3" + " --discrete" * discrete
    assert hypcore(f"{line} --centers c.txt").numbers == expected.labels.tolist()
    assert np.loadtxt("c.txt").tolist() == expected.centers.tolist()
    report = hypcore(f"{line} --json -o o.npy").report
    assert report["clusters"] == np.load("o.npy").tolist() == expected.labels.tolist()
    assert (report["radius"], report["lower_bound"]) == (expected.radius, expected.lower_bound)
    assert report["indices"] == (expected.indices.tolist() if discrete else None)


def test_cluster_refuses_what_memory_cannot_hold(hypcore, monkeypatch):
    monkeypatch.setattr(limits, "memory", lambda: 10_000)
    assert "too large to cluster" in hypcore("cluster x.npy --k 2").err


@pytest.mark.parametrize(("name", "magic"), [("p.png", b"\x89PNG"), ("p.pdf", b"%PDF")])
def test_plot(hypcore, name, magic):
    assert len(hypcore(f"select x.npy --size 5 --plot {name}").numbers) == 5
    assert Path(name).read_bytes().startswith(magic)


def test_plot_without_matplotlib_fails_before_the_work(hypcore, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    monkeypatch.delitem(sys.modules, "torch_hypcore.plot", raising=False)
    monkeypatch.delattr(torch_hypcore, "plot", raising=False)
    assert "plots need matplotlib" in hypcore("select absent --size 5 --plot p.png").err


def test_info(hypcore):
    assert torch_hypcore.backends()["native"].detail in hypcore("info").out
    assert hypcore("info --json").report["torch_hypcore"] == torch_hypcore.__version__
    Path("x.csv").write_text("name;x;y\ndog;0,5;0,25\n")
    assert "delimiter: semicolon, first line: 2, columns: 2-3" in hypcore("info x.csv").out
    report = hypcore("info x.csv --json").report
    assert (report["first_label"], report["first_row"]) == ("dog", [0.5, 0.25])


def test_a_closed_pipe_is_quiet_and_so_is_geoopt(tmp_path):
    path = tmp_path / "x.pt"
    torch.save(geoopt.ManifoldParameter(X, manifold=geoopt.PoincareBall()), path)
    line = [*COMMAND, "select", path, "--size", "5"]
    with subprocess.Popen(line, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stdout.close()
        assert (process.stderr.read(), process.wait()) == (b"", 141)
