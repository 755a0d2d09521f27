"""When a chosen subset beats a random one: the tables of docs/study.md."""

from __future__ import annotations

from . import (
    active_learning,
    centers,
    embeddings,
    fashion,
    labelling,
    methods,
    replay,
    scores,
    similar,
    taxonomy,
    training,
)
from .embeddings import Embedding

_SEEDS, _JUNK_SEEDS = 5, 3
_BUDGETS = (16, 64, 256)
_LABELS = (64, 256, 1024)
_SAMPLE = 3000
_SCORED_ROWS = 2000
_GENERATED_ROWS = 20_000


def run() -> None:
    for name in methods.missing():
        print(f"The {name} baseline is left out: install the bench extra.")
    found, images = _embeddings(), _images()
    every, text = list(found.values()), embeddings.real("Text 384")
    more = [*every, *([text] if text else []), embeddings.plane(_GENERATED_ROWS)]
    labelling.report(more, _BUDGETS, _SEEDS)
    labelling.report_on_samples(every, _SAMPLE)
    labelling.report_on_junk(every, _BUDGETS[-1], _JUNK_SEEDS)
    scores.report(every, _SCORED_ROWS, _BUDGETS[1], _SEEDS)
    replay.report(images, _BUDGETS[1:], _SEEDS)
    active_learning.report(found.get("Fashion 16", found["WordNet"]), _LABELS, _SEEDS)
    tree = taxonomy.wordnet_or_generated("mammal.n.01", _GENERATED_ROWS // 20)
    training.report(images, text, tree, _SEEDS)
    for name in ("WordNet", "DBLP"):
        if name in found:
            centers.report(found[name], *_BUDGETS[1:], _SEEDS)
    similar.report(more)


def _embeddings() -> dict[str, Embedding]:
    found = {}
    for name in ("WordNet", "DBLP", "Fashion 16", "Fashion 128"):
        if embedding := embeddings.real(name):
            found[name] = embedding
        elif name == "WordNet":
            print("A generated hierarchy stands in for WordNet: HYPCORE_DATA lacks its files.")
            found[name] = embeddings.hierarchy(_GENERATED_ROWS)
        else:
            print(f"{name} is left out: HYPCORE_DATA lacks its files.")
    return found


def _images() -> fashion.Images:
    if images := fashion.installed():
        return images
    print("Generated images stand in for Fashion-MNIST: install dataset-fashion-mnist.")
    return fashion.generated(_GENERATED_ROWS)
