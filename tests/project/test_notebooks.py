"""The notebooks run, and are committed with clean outputs."""

import json
import re
import sys

import matplotlib.pyplot as plt
import pytest

from benchmarks.study import fashion, taxonomy
from benchmarks.study.model import Model
from tests.support import ROOT

FOLDER = ROOT / "notebooks"
MACHINE_PATH = re.compile(r"(?<![\w.:/])/[\w.-]+/[\w.-]|\b[A-Za-z]:\\|site-packages")
each_notebook = pytest.mark.parametrize(
    "path", sorted(FOLDER.glob("*.ipynb")), ids=lambda path: path.stem
)


def data_name(path):
    if path.stem.endswith("train"):
        return "Fashion-MNIST" if fashion.installed() else "generated images"
    return "a generated hierarchy" if taxonomy.wordnet() is None else "WordNet"


def read(path):
    return json.loads(path.read_text())


def code_cells(path):
    return [cell for cell in read(path)["cells"] if cell["cell_type"] == "code"]


def outputs(path):
    return [output for cell in code_cells(path) for output in cell["outputs"]]


def text_of(output):
    return "".join(output.get("text") or output.get("data", {}).get("text/plain", ""))


@each_notebook
def test_a_notebook_runs_and_names_its_data(path, monkeypatch, capsys, recwarn):
    """Its cells are plain Python, so they need no kernel."""
    monkeypatch.chdir(FOLDER)
    monkeypatch.setattr(sys, "path", sys.path.copy())
    fit = Model.fit  # whose steps take most of the time, and run none of the package
    monkeypatch.setattr(Model, "fit", lambda model, steps, **more: fit(model, steps // 10, **more))
    plt.switch_backend("agg")
    with plt.rc_context():
        exec("\n".join("".join(cell["source"]) for cell in code_cells(path)), {})
        plt.gcf().canvas.draw()
    plt.close("all")
    assert f"Data: {data_name(path)}" in capsys.readouterr().out
    assert [w.message for w in recwarn if not issubclass(w.category, DeprecationWarning)] == []


@each_notebook
def test_a_committed_notebook_shows_one_whole_run(path):
    cells = code_cells(path)
    assert [cell["execution_count"] for cell in cells] == list(range(1, len(cells) + 1))
    for cell in cells:
        assert cell["outputs"] or not re.search(r"\b(print|plot\.\w+)\(", "".join(cell["source"]))
    assert any("image/png" in output.get("data", {}) for output in outputs(path))
    for output in outputs(path):
        assert output["output_type"] != "error"
        assert output.get("name") != "stderr"
    assert path.stat().st_size < 400_000


@each_notebook
def test_a_committed_notebook_holds_no_machine_path(path):
    notebook = read(path)
    texts = ["".join(cell["source"]) for cell in notebook["cells"]]
    texts += [*map(text_of, outputs(path)), str(notebook["metadata"])]
    assert MACHINE_PATH.findall("\n".join(texts)) == []


@pytest.mark.parametrize("text", ["at /home/me/x.py:3", "'/tmp/kernel'", r"C:\Users\me"])
def test_machine_paths_are_recognised(text):
    assert MACHINE_PATH.search(text)
