"""What `label_agreement` catches and loses, and what a sample by `rarity` holds: docs/study.md."""

from __future__ import annotations

import statistics
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torch_hypcore import (
    HyperbolicRepresentatives,
    HyperbolicStratifiedSample,
    knn,
    label_agreement,
    rarity,
)

from .study import embeddings, measures, methods
from .study.embeddings import Embedding
from .study.report import spread
from .timing import table

SEEDS, GENERATED_ROWS, CELLS, BUDGETS = 5, 20_000, 256, (64, 256)
_WRONG, _THRESHOLD, _VOTERS, _SAMPLE = 0.2, 0.4, 24, 0.05
_LAST_CLASS = {"DBLP": 0.03}  # the share of it that a tail keeps; 0.01 for other sets
_LEAST_CLASS = 20  # rows, for its loss to count as the worst

Judge = Callable[[Tensor], Tensor]  # from labels to each row's agreement


def run() -> None:
    found = {name: own for name in embeddings.FILES if (own := embeddings.real(name))}
    if not found:
        print("A generated plane stands in for the embeddings: HYPCORE_DATA lacks their files.")
    every = list(found.values()) or [embeddings.plane(GENERATED_ROWS)]
    # The constants of label_agreement were chosen on the sets that are left out.
    report_labels([own for own in every if own.name not in ("Fashion 16", "Text 384")])
    report_rarity(every)


def _seeded(seed: int) -> torch.Generator:
    return torch.Generator().manual_seed(seed)


def thinned(embedding: Embedding, seed: int, *, reverse: bool = False) -> Embedding:
    """A long tail: each class keeps a smaller share of its rows than the one before."""
    task, classes = next(iter(embedding.classes.items()))
    places = classes / classes.max()
    chances = _LAST_CLASS.get(embedding.name, 0.01) ** (1 - places if reverse else places)
    stays = torch.rand(len(classes), generator=_seeded(seed)) < chances
    task += ", reversed tail" if reverse else ", tail"
    return Embedding(embedding.name, embedding.x[stays], {task: classes[stays]})


def similar_classes(x: Tensor, classes: Tensor) -> Tensor:
    """Each class's partner. Those that most often hold each other's nearest rows pair up first."""
    sizes, nearest = classes.bincount(), knn(x, k=1, centered=True).indices[:, 0]
    count = len(sizes)
    meetings = (classes * count + classes[nearest]).bincount(minlength=count**2).view(count, -1)
    likeness = ((meetings + meetings.T) / (sizes[:, None] + sizes + 1)).fill_diagonal_(-1)
    partners = torch.arange(count)
    for _ in range(count // 2):
        pair = torch.tensor(divmod(int(likeness.argmax()), count))
        partners[pair], likeness[pair], likeness[:, pair] = pair.flip(0), -1, -1
    return partners


def spoiled(classes: Tensor, partners: Tensor | None, seed: int) -> Tensor:
    """A fifth of the rows get the partner of their class, or else any other class."""
    generator, count = _seeded(SEEDS + seed), int(classes.max()) + 1
    others = (classes + torch.randint(1, count, classes.shape, generator=generator)) % count
    is_changed = torch.rand(len(classes), generator=generator) < _WRONG
    return (others if partners is None else partners[classes]).where(is_changed, classes)


def _by_angle(x: Tensor) -> Tensor:
    """Near the origin and at one distance from it, distances have the order of cosines."""
    return normalize(x) / 100


def _cells(x: Tensor, count: int) -> Tensor:
    from sklearn.cluster import KMeans

    cells = KMeans(count, n_init=1, random_state=0).fit_predict(x.float().numpy())
    return torch.from_numpy(cells).long()


def _plain_vote(x: Tensor) -> Judge:
    voters = torch.cat([torch.arange(len(x))[:, None], knn(x, k=_VOTERS, centered=True).indices], 1)
    return partial(_vote, torch.arange(len(x)), voters[:, :1].expand_as(voters), voters)


def _vote_in_cells(x: Tensor) -> Judge:
    cells = _cells(x, CELLS)
    return partial(_vote, cells, cells, torch.arange(len(x)))


def _vote(own: Tensor, ballots: Tensor, voters: Tensor, labels: Tensor) -> Tensor:
    """Each of `voters` counts in the ballot beside it, and each row is judged by its `own`."""
    counts = torch.zeros(len(labels), int(labels.max()) + 1)
    counts.index_put_((ballots, labels[voters]), torch.ones(()), accumulate=True)
    return counts[own, labels] / counts.amax(1)[own]


JUDGES: dict[str, Callable[[Tensor], Judge]] = {
    "`label_agreement`": lambda x: partial(label_agreement, x),
    "by cosine": lambda x: partial(label_agreement, _by_angle(x)),
    "plain vote": _plain_vote,
    "k-means cells": _vote_in_cells,
}


def _available(named: dict[str, Any]) -> dict[str, Any]:
    return {name: own for name, own in named.items() if name.split()[0] not in methods.missing()}


def _timed(call: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    start = time.process_time()
    return call(*arguments), time.process_time() - start


def _verdicts(embedding: Embedding, seconds: dict[str, str]) -> Iterator[list[str]]:
    """The table's rows for one set. Each seed draws other wrong labels."""
    x, (task, classes) = embedding.x, next(iter(embedding.classes.items()))
    judges = {name: _timed(make, x) for name, make in _available(JUDGES).items()}
    for noise, partners in ("at random", None), ("swapped", similar_classes(x, classes)):
        trials = defaultdict(list)
        for seed in range(SEEDS):
            labels, doubts = spoiled(classes, partners, seed), {}
            for name, (judge, setup) in judges.items():
                agreement, cost = _timed(judge, labels)
                doubts[name] = agreement < _THRESHOLD
                seconds.setdefault(name, f"{setup + cost:.2f}")
            order = torch.randperm(len(x), generator=_seeded(2 * SEEDS + seed))
            doubts["random rows"] = doubts["`label_agreement`"][order]
            is_right = labels == classes
            sizes = classes[is_right].bincount()
            for name, doubted in doubts.items():
                marks = 100.0 * doubted
                worst = (classes[is_right].bincount(marks[is_right]) / sizes)[sizes >= _LEAST_CLASS]
                figures = marks[~is_right].mean(), marks[is_right].mean(), worst.max()
                trials[name].append([float(figure) for figure in figures])
        cells = (tuple(zip(*own, strict=True)) for own in trials.values())
        texts = (
            f"{spread(caught)}; {statistics.mean(lost):.1f}; {statistics.mean(worst):.0f}"
            for caught, lost, worst in cells
        )
        yield [task, noise, *texts]


def _has_tail(embedding: Embedding) -> bool:
    return embedding.name in ("WordNet", "Text 384")


def report_labels(every: list[Embedding]) -> None:
    names, seconds = list(_available(JUDGES)), defaultdict[str, dict[str, str]](dict)
    sets = [*every, *(thinned(own, 0) for own in every if not _has_tail(own))]
    table(
        "Under 0.4: wrong labels caught; right rows lost; the most that a class loses, %",
        ["data", "wrong labels", *names, "random rows"],
        (row for own in sets for row in _verdicts(own, seconds[next(iter(own.classes))])),
    )
    table("CPU seconds", ["data", *names], ([task, *own.values()] for task, own in seconds.items()))


def _rarity_in_cells(x: Tensor) -> Tensor:
    """The formula of `rarity`, on the cells of Euclidean k-means."""
    every = [(count, _cells(x, count)) for count in (16, 32, 64)]
    sizes = torch.stack([count * cells.bincount()[cells] / len(x) for count, cells in every])
    return (sizes + 0.2).prod(0) ** -0.5


RARITIES: dict[str, Callable[[Tensor], Tensor]] = {
    "random": lambda x: torch.ones(len(x)),
    "`rarity`": rarity,
    "by cosine": lambda x: rarity(_by_angle(x)),
    "k-means cells": _rarity_in_cells,
}


def _recall(x: Tensor, classes: Tensor, picks: Tensor) -> float:
    """The mean over the classes, in percent, by the best rule of the labelling study."""
    is_right = classes[picks][measures.nearest_picks(x, x[picks])] == classes
    recalls = (classes.bincount(own.double()) / classes.bincount() for own in is_right)
    return 100 * max(float(own.nanmean()) for own in recalls)


def _tail_trial(embedding: Embedding, seed: int) -> Iterator[tuple[str, str, float]]:
    """A table, a column, and its figure."""
    x, classes, generator = embedding.x, next(iter(embedding.classes.values())), _seeded(seed)
    present, sizes = classes.unique(return_counts=True)
    is_rare = torch.isin(classes, present[sizes.argsort(stable=True)[: len(sizes) // 2]])
    sample, dirty = HyperbolicStratifiedSample(ratio=_SAMPLE), embedding.with_junk(seed).x
    for name, measure in _available(RARITIES).items():
        scores, cost = _timed(measure, x)
        picks = sample(x, scores=scores, generator=generator)
        yield "shares", name, 100 * float(is_rare[picks].double().mean())
        yield "seconds", name, cost
    picks, scores = sample(dirty, scores=rarity(dirty), generator=generator), rarity(x)
    yield "shares", "junk, by `rarity`", 100 * float((picks >= len(x)).double().mean())
    for size in BUDGETS:
        typical = partial(HyperbolicRepresentatives(size=size), x, generator=generator)
        for name, picks in (
            ("random", methods.random(x, size, generator).indices),
            ("representatives", typical()),
            ("with `rarity`", typical(scores=scores)),
        ):
            yield "recall", f"{name}, {size}", _recall(x, classes, picks)


def report_rarity(every: list[Embedding]) -> None:
    found: dict[str, Any] = defaultdict(lambda: defaultdict(lambda: defaultdict(list)))
    for reverse in False, True:
        for whole in (own for own in every if not (reverse and _has_tail(own))):
            for seed in range(SEEDS):
                own = whole if _has_tail(whole) else thinned(whole, seed, reverse=reverse)
                for kind, column, figure in _tail_trial(own, seed):
                    found[kind][next(iter(own.classes))][column].append(figure)
    for kind, title, digits in (
        (
            "shares",
            "The rarer half of the classes in a sample of 5%, and junk if 1% is added, %",
            1,
        ),
        ("recall", "Mean recall over the classes, from so many labelled picks, %", 1),
        ("seconds", "CPU seconds", 2),
    ):
        rows = found[kind].items()
        table(
            title,
            ["data", *next(iter(found[kind].values()))],
            ([task, *(spread(cell, digits) for cell in own.values())] for task, own in rows),
        )
