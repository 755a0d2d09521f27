"""Training on a fifth of the rows an epoch: with wrong labels, a long tail, or a hierarchy."""

from __future__ import annotations

import math
import statistics
import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import cross_entropy, normalize

from torch_hypcore import CoresetSampler, HyperbolicKCenterCoreset, HyperbolicStratifiedSample

from ..timing import table
from . import methods
from .classifier import Classifier
from .fashion import CLASSES, Images, Split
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
# T-shirt and shirt, pullover and coat, sneaker and ankle boot change places.
_SIMILAR = torch.tensor([6, 1, 4, 3, 2, 5, 0, 9, 8, 7])


class Setting(NamedTuple):
    wrong: float = 0.0  # the chance that a label is changed
    swapped: bool = False  # for that of a similar class, and not for any other
    tail: bool = False

    def apply(self, data: Images, seed: int) -> tuple[Images, Tensor]:
        """With other training rows and labels, and their right classes. The test images stay."""
        generator, split = torch.Generator().manual_seed(1000 + seed), data.train
        if self.tail:
            shares = _LAST_CLASS ** (split.classes / (CLASSES - 1))
            split = split.take(torch.rand(len(shares), generator=generator) < shares)
        right = split.classes
        others = (right + torch.randint(1, CLASSES, right.shape, generator=generator)) % CLASSES
        is_wrong = torch.rand(len(right), generator=generator) < self.wrong
        labels = (_SIMILAR[right] if self.swapped else others).where(is_wrong, right)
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
        if "drop" in flags:
            options |= {"labels": split.classes, "drop_mislabeled": True}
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
        embeddings = None if {"refresh", "blind"} & {*self.flags} else points
        self.sampler.record(rows, scores=1 - (-losses).exp(), embeddings=embeddings)


def _sampler(*flags: str) -> Callable[[Split, int], Random]:
    return lambda split, seed: Sampler(split, seed, *flags)


WAYS: dict[str, Callable[[Split, int], Random]] = {
    "random": Random,
    "sampler": _sampler(),
    "sampler, scores only": _sampler("blind"),
    "drop, from records": _sampler("drop"),
    "drop": _sampler("drop", "refresh"),
    "drop, by cosine": _sampler("drop", "refresh", "cosine"),
    "balance": _sampler("balance"),
    "both, from records": _sampler("drop", "balance"),
    "both": _sampler("drop", "balance", "refresh"),
    "both, by cosine": _sampler("drop", "balance", "refresh", "cosine"),
    "low loss": LowLoss,
    "low loss, class-balanced": partial(LowLoss, balance=True),
    "class-balanced": Balanced,
    "k-means cells": Cells,
    "InfoBatch": InfoBatch,
    "farthest-first": FarthestFirst,
}
# Each baseline runs where it is a contender.
SETTINGS = {
    "30% wrong labels": (
        Setting(0.3),
        ["drop", "drop, from records", "drop, by cosine", "sampler", "low loss", "InfoBatch"],
    ),
    "30% swapped labels": (Setting(0.3, swapped=True), ["drop", "low loss"]),
    "clean labels": (Setting(), ["drop", "sampler", "InfoBatch", "farthest-first"]),
    "a long tail": (Setting(tail=True), ["balance", "sampler", "class-balanced", "k-means cells"]),
    "a long tail with 20% wrong labels": (
        Setting(0.2, tail=True),
        [
            "both",
            "both, from records",
            "both, by cosine",
            "class-balanced",
            "low loss, class-balanced",
        ],
    ),
}
HEADER = ["rows", "epochs", "accuracy, %", "lead", "CPU seconds", "wrong dropped", "right lost"]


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
    lost = right[is_right].bincount(is_dropped[is_right]) / right[is_right].bincount()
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


def _compare(
    title: str, run: Callable[[str, int, int], Result], ways: list[str], seeds: int, epochs: int
) -> None:
    """Random rows come first, and again last with the time of the first of `ways`."""
    ways = [way for way in ways if way != "k-means cells" or "k-means" not in methods.missing()]
    results = {
        (way, epochs): [run(way, seed, epochs) for seed in range(seeds)]
        for way in ("random", *ways)
    }
    seconds = {key: statistics.median(one.seconds for one in runs) for key, runs in results.items()}
    longer = math.ceil(epochs * seconds[ways[0], epochs] / seconds["random", epochs])
    results["random", longer] = [run("random", seed, longer) for seed in range(seeds)]
    table(
        title, HEADER, [row(*key, runs, results["random", epochs]) for key, runs in results.items()]
    )


def row(way: str, epochs: int, runs: list[Result], baseline: list[Result]) -> list[object]:
    accuracies, seconds, found, lost = zip(*runs, strict=True)
    leads = (own - other.accuracy for own, other in zip(accuracies, baseline, strict=False))
    dropped = [f"{statistics.mean(found):.0%}" if any(found) else "", f"{max(lost):.0%}"]
    lead, cost = "" if runs is baseline else spread(leads), f"{statistics.median(seconds):.1f}"
    return [way, epochs, spread(accuracies), lead, cost, *(dropped if any(lost) else ["", ""])]


def report(data: Images, tree: Taxonomy, seeds: int) -> None:
    for title, (setting, ways) in SETTINGS.items():
        _compare(f"{data.title}, {title}", partial(measure, data, setting), ways, seeds, EPOCHS)
    ways = ["sampler", "sampler, scores only"]
    _compare(f"Embedding {tree.title}", partial(measure_hierarchy, tree), ways, seeds, TREE_EPOCHS)
