"""The embeddings with classes that the study picks from, all in the ball of curvature c = 1."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torch_hypcore import datasets

from .. import inputs

# The file of each embedding's rows, and that of each way to class them.
FILES = {
    "WordNet": (
        "wordnet_nouns_d10",
        {
            "WordNet categories": "wordnet_nouns.categories",
            "WordNet branches": "wordnet_nouns.branches",
        },
    ),
    "DBLP": ("dblp_d10", {"DBLP": "dblp.classes"}),
    "Fashion 16": ("fashion_d16", {"Fashion 16": "fashion.classes"}),
    "Fashion 128": ("fashion_clipped_d128", {"Fashion 128": "fashion_clipped.classes"}),
    "Text 384": ("wordnet_text_d384", {"Text 384": "wordnet_text.classes"}),
}
_JUNK_SHARE = 0.01


@dataclass(frozen=True)
class Embedding:
    """The last `junk` rows mean nothing, and count toward no score."""

    name: str
    x: Tensor
    classes: dict[str, Tensor]  # int64 [n], by the title of the task
    junk: int = 0

    @property
    def real_rows(self) -> int:
        return len(self.x) - self.junk

    def with_junk(self, seed: int) -> Embedding:
        """Adds rows in random directions, as far out as the outermost row, as clipping leaves them.

        Each has the class of a random real row.
        """
        x, generator = self.x, torch.Generator().manual_seed(seed)
        count = round(_JUNK_SHARE * len(x))
        noise = torch.randn(count, x.shape[1], generator=generator, dtype=x.dtype)
        donors = torch.randint(len(x), (count,), generator=generator)
        rows = torch.cat([x, x.norm(dim=1).max() * normalize(noise)])
        classes = {task: torch.cat([own, own[donors]]) for task, own in self.classes.items()}
        return Embedding(self.name, rows, classes, count)


def real(name: str) -> Embedding | None:
    """None unless HYPCORE_DATA has all its files."""
    rows_file, class_files = FILES[name]
    x, classes = inputs.real(rows_file), {}
    for task, file in class_files.items():
        if (found := inputs.real(file)) is not None:
            classes[task] = found.long()
    return None if x is None or len(classes) < len(class_files) else Embedding(name, x, classes)


def hierarchy(rows: int, seed: int = 0) -> Embedding:
    """A row's class is its ancestor two levels below the root, or the row itself above that."""
    tree, classes = datasets.hierarchy(rows, seed=seed), torch.arange(rows)
    parents = tree.parents.clamp_min(0)
    while (is_deep := parents[parents[classes]] > 0).any():
        classes = parents[classes].where(is_deep, classes)
    return Embedding("generated hierarchy", tree.points, {"generated hierarchy": classes})


def plane(rows: int, seed: int = 0) -> Embedding:
    x, classes = inputs.plane(rows, seed)
    return Embedding("generated plane", x, {"generated plane": classes})
