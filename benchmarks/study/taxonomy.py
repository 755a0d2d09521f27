"""WordNet's nouns, read from an installed copy, or a generated stand-in.

WordNet 3.0 is copyright 2006 by Princeton University. Its lexicographers made the categories and
the edges.
"""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor

from torch_hypcore import datasets

_DEBIAN_FOLDER = "/usr/share/wordnet"
_HYPERNYM_POINTERS = ("@", "@i")
# The lexicographer files of nouns, which are numbered from 3.
_FIRST_CATEGORY = 3
_CATEGORIES = (
    *("Tops", "act", "animal", "artifact", "attribute", "body", "cognition", "communication"),
    *("event", "feeling", "food", "group", "location", "motive", "object", "person"),
    *("phenomenon", "plant", "possession", "process", "quantity", "relation", "shape", "state"),
    *("substance", "time"),
)


@dataclass(frozen=True)
class Taxonomy:
    """Named nodes, each with a category and all its ancestors."""

    title: str
    names: list[str]
    categories: Tensor  # int64 [n], into `category_names`
    category_names: Sequence[str]
    ancestors: list[list[int]]

    def __len__(self) -> int:
        return len(self.names)

    def take(self, names: Sequence[str], title: str) -> Taxonomy:
        """The nodes of these names, in this order."""
        place = {name: node for node, name in enumerate(self.names)}
        if unknown := [name for name in names if name not in place]:
            raise ValueError(f"{unknown[0]!r} is not in {self.title}; is that version 3.0?")
        new = {place[name]: node for node, name in enumerate(names)}
        ancestors = [[new[up] for up in self.ancestors[old] if up in new] for old in new]
        categories = self.categories[list(new)]
        return Taxonomy(title, list(names), categories, self.category_names, ancestors)

    def below(self, root: str) -> Taxonomy:
        """`root`, then all its descendants."""
        top = self.names.index(root)
        names = [name for name, ups in zip(self.names, self.ancestors, strict=True) if top in ups]
        return self.take([root, *names], f"{self.title} below {root}")


def wordnet() -> Taxonomy | None:
    """The nouns from WNSEARCHDIR, or else from Debian's wordnet-base if that is installed."""
    named = os.environ.get("WNSEARCHDIR")
    folder = Path(named or _DEBIAN_FOLDER)
    if not all((folder / name).is_file() for name in ("data.noun", "index.noun")):
        if named:
            raise FileNotFoundError(f"WNSEARCHDIR={named} lacks data.noun or index.noun")
        return None
    # An entry of the index is a lemma and, at its end, one offset for each of its senses.
    senses = {entry[0]: entry[-int(entry[2]) :] for entry in _records(folder / "index.noun")}
    synsets = list(_records(folder / "data.noun"))
    place = {synset[0]: node for node, synset in enumerate(synsets)}
    names, parents = [], []
    for offset, _, _, word_count, *rest in synsets:
        lemma, pointers = rest[0].lower(), rest[2 * int(word_count, 16) + 1 :]
        names.append(f"{lemma}.n.{senses[lemma].index(offset) + 1:02}")
        edges = zip(pointers[::4], pointers[1::4], strict=True)
        parents.append([place[target] for kind, target in edges if kind in _HYPERNYM_POINTERS])
    categories = torch.tensor([int(synset[1]) - _FIRST_CATEGORY for synset in synsets])
    return Taxonomy("WordNet", names, categories, _CATEGORIES, _closure(parents))


def generated(rows: int) -> Taxonomy:
    tree = datasets.hierarchy(rows)
    parents = [[parent] if parent >= 0 else [] for parent in tree.parents.tolist()]
    names = [f"node {node}" for node in range(rows)]
    branches = [f"branch {label}" for label in range(int(tree.labels.max()) + 1)]
    return Taxonomy("a generated hierarchy", names, tree.labels, branches, _closure(parents))


def wordnet_or_generated(root: str, rows: int) -> Taxonomy:
    """WordNet below `root` where it is installed, and otherwise `rows` generated nodes."""
    nouns = wordnet()
    return generated(rows) if nouns is None else nouns.below(root)


def _records(path: Path) -> Iterator[list[str]]:
    """Each line's fields, without its gloss. The licence at the top is indented."""
    with path.open(encoding="utf-8") as lines:
        yield from (line.partition("|")[0].split() for line in lines if not line.startswith(" "))


def _closure(parents: list[list[int]]) -> list[list[int]]:
    known: dict[int, set[int]] = {}

    def ancestors(node: int) -> set[int]:
        if node not in known:
            known[node] = set(parents[node]).union(*map(ancestors, parents[node]))
        return known[node]

    return [sorted(ancestors(node)) for node in range(len(parents))]
