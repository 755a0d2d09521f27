"""When a chosen subset beats a random one: the tables of docs/study.md."""

from __future__ import annotations

import os
from pathlib import Path

from .. import inputs
from . import report, taxonomy

_SEEDS = 5
_BUDGETS = (64, 256)
_TRAINING_BUDGET = 256
_TRAINING_STEPS = (50, 100, 200, 400)


def run() -> None:
    if (nouns := inputs.real("wordnet_nouns_d10")) is None:
        name, x = inputs.wordnet()
        report.on_subsets(name, x.double(), taxonomy.generated(len(x)), _BUDGETS, _SEEDS)
    else:
        report.on_subsets("WordNet", nouns, _embedded_nouns(), _BUDGETS, _SEEDS)
    if (dblp := inputs.real("dblp_d10")) is None:
        print("\nDBLP is left out: HYPCORE_DATA names no folder with dblp_d10.npy.")
    else:
        report.on_subsets("DBLP", dblp, None, _BUDGETS, _SEEDS)
    mammals = taxonomy.wordnet_or_generated("mammal.n.01", 1200)
    report.on_training(mammals, _TRAINING_BUDGET, _TRAINING_STEPS, _SEEDS)


def _embedded_nouns() -> taxonomy.Taxonomy | None:
    """WordNet's nouns, in the order of the embedding's rows."""
    if (nouns := taxonomy.wordnet()) is None:
        print("\nThe category task is left out: install wordnet-base, or set WNSEARCHDIR.")
        return None
    labels = Path(os.environ["HYPCORE_DATA"]) / "wordnet_nouns.labels.txt"
    return nouns.take(labels.read_text(encoding="utf-8").split(), nouns.title)
