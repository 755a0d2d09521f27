"""Training on a fifth of the rows an epoch: with wrong labels, a long tail, or a hierarchy."""

from __future__ import annotations

import math
import statistics
import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import cross_entropy, normalize

from torch_hypcore import (
    CoresetSampler,
    HyperbolicKCenterCoreset,
    HyperbolicStratifiedSample,
    geometry,
)

from ..timing import table
from . import methods
from .classifier import Classifier
from .embeddings import Embedding
from .fashion import Images, Split
from .model import Model
from .report import spread
from .taxonomy import Taxonomy
from .training_loop import evaluate, train

EPOCHS, TREE_EPOCHS, RATIO = 10, 100, 0.2
_DIM, _NODES_IN_BATCH = 10, 256  # in embedding a hierarchy
_REFRESH = 3  # epochs from one pass over all rows to the next
_LAST_CLASS = 0.01  # of the first, in a long tail
_DOUBTED = 0.4  # the probability of a row's label, over that of the likeliest
_CELLS = 64
_HELD_OUT = 6  # one text in so many
_LEAST_CLASS = 20  # right rows, for its loss to count as the worst
_LONGER = 2.5  # the most that one run on random rows takes over the one before
# What each class is mistaken for: T-shirt and shirt, pullover and coat, sneaker and ankle boot.
_SWAPPED, _ONE_WAY = (6, 1, 4, 3, 2, 5, 0, 9, 8, 7), (6, 1, 4, 3, 4, 5, 6, 9, 8, 9)


class Setting(NamedTuple):
    wrong: float = 0.0  # the chance that a label is changed
    mistakes: tuple[int, ...] | None = None  # what each class then becomes; by default any other
    tail: bool = False

    def apply(self, data: Images, seed: int) -> tuple[Images, Tensor]:
        """With other training rows and labels, and their right classes. The test images stay."""
        generator, split = torch.Generator().manual_seed(1000 + seed), data.train
        if self.tail:
            shares = _LAST_CLASS ** (split.classes / (data.classes - 1))
            split = split.take(torch.rand(len(shares), generator=generator) < shares)
        right = split.classes
        others = right + torch.randint(1, data.classes, right.shape, generator=generator)
        if self.mistakes is not None:
            others = torch.tensor(self.mistakes)[right]
        is_wrong = torch.rand(len(right), generator=generator) < self.wrong
        labels = (others % data.classes).where(is_wrong, right)
        return data._replace(train=Split(split.images, labels)), right


class Random:
    """A way to draw each epoch's rows. It sees the given labels, and never the right ones."""

    def __init__(self, split: Split, seed: int) -> None:
        self.split, self.n = split, len(split.classes)
        self.size, self.generator = round(RATIO * self.n), torch.Generator().manual_seed(seed)
        self.is_kept = torch.ones(self.n, dtype=torch.bool)

    def draw(self, epoch: int, model: Classifier) -> tuple[Tensor, Tensor]:
        rows = self.rows(epoch, model)
        return rows, torch.ones(len(rows))

    def rows(self, epoch: int, model: Classifier) -> Tensor:
        return torch.randperm(self.n, generator=self.generator)[: self.size]

    def record(self, rows: Tensor, points: Tensor, losses: Tensor) -> None:
        pass

    def equal_shares(self, groups: Tensor) -> Tensor:
        """With replacement, as `WeightedRandomSampler` draws."""
        chances = self.is_kept / groups.bincount(self.is_kept.float()).clamp_min(1)[groups]
        return torch.multinomial(chances, self.size, replacement=True, generator=self.generator)


class ByClass(Random):
    """Random rows, of which every minibatch holds each class in its share. No embeddings."""

    def rows(self, epoch: int, model: Classifier) -> Tensor:
        rows = torch.randperm(self.n, generator=self.generator)
        classes, order = self.split.classes[rows].sort(stable=True)
        sizes = classes.bincount()
        places = torch.arange(self.n) - (sizes.cumsum(0) - sizes)[classes]
        turns = (places + torch.rand(self.n, generator=self.generator)) / sizes[classes]
        return rows[order][turns.argsort()[: self.size]]


class Balanced(Random):
    def rows(self, epoch: int, model: Classifier) -> Tensor:
        return self.equal_shares(self.split.classes)


class Cells(Random):
    """Equal shares for the cells of Euclidean k-means, which needs no labels."""

    def rows(self, epoch: int, model: Classifier) -> Tensor:
        if epoch % _REFRESH == 0:
            x = evaluate(model, self.split)[0]
            centers = x[methods.kmeans(x, _CELLS, self.generator).indices]
            self.cells = torch.cdist(x, centers).argmin(1)
        return self.equal_shares(self.cells)


class FarthestFirst(Random):
    def rows(self, epoch: int, model: Classifier) -> Tensor:
        if epoch % _REFRESH == 0:
            self.x = evaluate(model, self.split)[0]
        rows = HyperbolicKCenterCoreset(size=self.size, c=1.0)(self.x, generator=self.generator)
        return rows[torch.randperm(self.size, generator=self.generator)]

    def record(self, rows: Tensor, points: Tensor, losses: Tensor) -> None:
        self.x[rows] = points


class InfoBatch(Random):
    """Its passes, cut into epochs of the common length. It has no budget of its own.

    A pass skips half of the rows whose last loss is under the mean, and counts the others of them
    twice. The last epoch skips none, as the last eighth of InfoBatch's training does.
    """

    def __init__(self, split: Split, seed: int) -> None:
        super().__init__(split, seed)
        self.losses, self.queue = torch.ones(self.n), torch.arange(0)

    def draw(self, epoch: int, model: Classifier) -> tuple[Tensor, Tensor]:
        if epoch == EPOCHS - 1:
            return super().draw(epoch, model)
        if len(self.queue) < self.size:
            self.is_easy = self.losses < self.losses.mean()
            rows = torch.randperm(self.n, generator=self.generator)
            is_skipped = self.is_easy[rows] & (torch.rand(self.n, generator=self.generator) < 0.5)
            self.queue = rows[~is_skipped]
        rows, self.queue = self.queue[: self.size], self.queue[self.size :]
        return rows, 1.0 + self.is_easy[rows]

    def record(self, rows: Tensor, points: Tensor, losses: Tensor) -> None:
        self.losses[rows] = losses


class LowLoss(Random):
    """Drops the rows whose label the model doubts, as of the last pass over all rows."""

    def __init__(self, split: Split, seed: int, *, balance: bool = False) -> None:
        super().__init__(split, seed)
        self.balance = balance

    def rows(self, epoch: int, model: Classifier) -> Tensor:
        if epoch and epoch % _REFRESH == 0:
            chances = evaluate(model, self.split)[1].softmax(1)
            own = chances.gather(1, self.split.classes[:, None])[:, 0]
            self.is_kept = own >= _DOUBTED * chances.amax(1)
        if self.balance:
            return self.equal_shares(self.split.classes)
        rows = torch.randperm(self.n, generator=self.generator)
        return rows[self.is_kept[rows]][: self.size]


class Sampler(Random):
    """`CoresetSampler` with recorded scores, and recorded or refreshed embeddings."""

    def __init__(self, split: Split, seed: int, *flags: str) -> None:
        super().__init__(split, seed)
        self.flags, options = flags, dict[str, Any](seed=seed, reorder_every=_REFRESH)
        options |= {"embeddings": self.refresh} if "refresh" in flags else {"n": self.n}
        if {"labels", "drop"} & {*flags}:
            options |= {"labels": split.classes, "drop_mislabeled": "drop" in flags}
        if "balance" in flags:
            options |= {"balance": split.classes}
        self.sampler = CoresetSampler(HyperbolicStratifiedSample(size=self.size, c=1.0), **options)

    def refresh(self) -> Tensor:
        points, logits = evaluate(self.model, self.split)
        losses = cross_entropy(logits, self.split.classes, reduction="none")
        self.record(torch.arange(self.n), points, losses)
        # At one distance from the origin, the order of distances is that of cosine similarity.
        return normalize(points) / 2 if "cosine" in self.flags else points

    def draw(self, epoch: int, model: Classifier) -> tuple[Tensor, Tensor]:
        self.model = model
        self.sampler.set_epoch(epoch)
        self.is_kept.fill_(True)[self.sampler.dropped] = False
        rows = torch.tensor(list(self.sampler))
        return rows, self.sampler.weights(rows)

    def record(self, rows: Tensor, points: Tensor, losses: Tensor) -> None:
        embeddings = None if "refresh" in self.flags else points
        self.sampler.record(rows, scores=1 - (-losses).exp(), embeddings=embeddings)


def _sampler(*flags: str) -> Callable[[Split, int], Random]:
    return lambda split, seed: Sampler(split, seed, *flags)


WAYS: dict[str, Callable[[Split, int], Random]] = {
    "random": Random,
    "random, by class": ByClass,
    "sampler": _sampler(),
    "labels": _sampler("labels", "refresh"),
    "drop, from records": _sampler("drop"),
    "drop": _sampler("drop", "refresh"),
    "drop, by cosine": _sampler("drop", "refresh", "cosine"),
    "balance": _sampler("balance"),
    "both": _sampler("drop", "balance", "refresh"),
    "low loss": LowLoss,
    "low loss, class-balanced": partial(LowLoss, balance=True),
    "class-balanced": Balanced,
    "k-means cells": Cells,
    "InfoBatch": InfoBatch,
    "farthest-first": FarthestFirst,
}
SETTINGS = {
    "clean labels": (Setting(), ["drop", "labels", "random, by class", "sampler", "InfoBatch"]),
    "30% wrong labels": (
        Setting(0.3),
        ["drop", "drop, by cosine", "low loss", "random, by class", "sampler", "InfoBatch"],
    ),
    "30% swapped labels": (Setting(0.3, _SWAPPED), ["drop", "labels", "random, by class"]),
    "30% one-way flips": (Setting(0.3, _ONE_WAY), ["drop"]),
    "a long tail": (Setting(tail=True), ["balance", "class-balanced", "k-means cells"]),
    "a long tail with 20% wrong labels": (
        Setting(0.2, tail=True),
        ["both", "class-balanced", "low loss, class-balanced"],
    ),
}
TEXT_SETTINGS = {
    "clean labels": (Setting(), ["drop", "labels", "sampler", "InfoBatch", "farthest-first"]),
    "30% wrong labels": (
        Setting(0.3),
        ["drop", "drop, by cosine", "drop, from records", "labels", "low loss"],
    ),
}
HEADER = ["rows", "epochs", "result, %", "lead", "at equal seconds", "CPU seconds", "dropped; lost"]


class Result(NamedTuple):
    accuracy: float
    seconds: float
    found: float = 0.0  # the share of the wrong labels that are dropped at the end
    lost: float = 0.0  # the largest share that a class loses of its right rows


def measure(data: Images, setting: Setting, way: str, seed: int, epochs: int = EPOCHS) -> Result:
    data, right = setting.apply(data, seed)
    drawer, is_right = WAYS[way](data.train, seed), data.train.classes == right
    outcome = train(data, drawer.draw, epochs, seed, drawer.record)
    is_dropped = (~drawer.is_kept).float()
    sizes = right[is_right].bincount()
    lost = right[is_right].bincount(is_dropped[is_right]) / sizes * (sizes >= _LEAST_CLASS)
    shares = is_dropped[~is_right].mean(), lost
    return Result(*outcome, *(float(share.nan_to_num().max()) for share in shares))


def measure_hierarchy(tree: Taxonomy, way: str, seed: int, epochs: int) -> Result:
    """Embeds `tree` from nothing. In place of accuracy, the precision in finding ancestors."""
    model: Any = Model(tree.ancestors, _DIM, seed)
    drawer, start = WAYS[way](Split(model.points, tree.categories), seed), time.process_time()
    for epoch in range(epochs):
        model.set_rate((1 + math.cos(math.pi * epoch / epochs)) / 2)
        batches = (part.split(_NODES_IN_BATCH) for part in drawer.draw(epoch, model))
        for nodes, weights in zip(*batches, strict=True):
            drawer.record(nodes, model.points[nodes], model.step(nodes, weights))
    seconds = time.process_time() - start
    return Result(100 * model.quality(), seconds)


def as_task(text: Embedding) -> Images:
    """The rows in the tangent space at the origin, as a model's input. Some are held out."""
    classes = text.classes[text.name]
    split = Split(geometry.logmap0(text.x, c=1.0).float(), classes)
    order = torch.randperm(len(classes), generator=torch.Generator().manual_seed(0))
    test, rest = order.tensor_split([len(order) // _HELD_OUT])
    return Images(text.name, split.take(rest), split.take(test), int(classes.max()) + 1)


def _seconds(runs: list[Result]) -> float:
    return statistics.median(one.seconds for one in runs)


def compare(
    title: str, run: Callable[[str, int, int], Result], ways: list[str], seeds: int, epochs: int
) -> None:
    """Random rows come first, and again last with more epochs, up to the time of the slowest."""
    ways = [way for way in ways if way != "k-means cells" or "k-means" not in methods.missing()]
    # The ways take turns, so that a slow spell of the machine meets them all.
    turns = [[run(way, seed, epochs) for way in ("random", *ways)] for seed in range(seeds)]
    plain, *others = map(list, zip(*turns, strict=True))
    ratio = max(map(_seconds, others)) / _seconds(plain)
    steps, random = math.ceil(math.log(ratio, _LONGER)), {epochs: plain}
    for length in {math.ceil(epochs * ratio ** ((step + 1) / steps)) for step in range(steps)}:
        random[length] = [run("random", seed, length) for seed in range(seeds)]
    lengths = sorted(random)

    def row(way: str, length: int, runs: list[Result]) -> list[object]:
        own, _, found, lost = map(np.array, zip(*runs, strict=True))
        # Between two lengths, the result of random rows is taken as linear in the logarithm.
        as_long = math.log(epochs * _seconds(runs) / _seconds(plain))
        curves = ([random[each][seed].accuracy for each in lengths] for seed in range(seeds))
        equal = [np.interp(as_long, np.log(lengths), curve) for curve in curves]
        return [
            way,
            length,
            spread(own),
            "" if runs is plain else spread(own - [one.accuracy for one in plain]),
            "" if way == "random" else spread(own - equal),
            f"{_seconds(runs):.1f}",
            f"{found.mean():.0%}; {lost.max():.0%}" if found.any() or lost.any() else "",
        ]

    first, *longer = (row("random", length, random[length]) for length in lengths)
    rows = (row(way, epochs, runs) for way, runs in zip(ways, others, strict=True))
    table(title, HEADER, [first, *rows, *longer])


def report(images: Images, text: Embedding | None, tree: Taxonomy, seeds: int) -> None:
    tasks = [(images, SETTINGS), *([(as_task(text), TEXT_SETTINGS)] if text else [])]
    for data, settings in tasks:
        for title, (setting, ways) in settings.items():
            compare(f"{data.title}, {title}", partial(measure, data, setting), ways, seeds, EPOCHS)
    run = partial(measure_hierarchy, tree)
    compare(f"Embedding {tree.title}", run, ["sampler"], seeds, TREE_EPOCHS)
