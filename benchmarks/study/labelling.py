"""Labelling a few picks, to tell the class of every row and the share of every class."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from itertools import product
from typing import NamedTuple

from ..timing import table
from . import measures, methods
from .embeddings import Embedding
from .methods import Cost, Method, Picks
from .report import seconds, spread

_SAMPLE_SEEDS = 20  # a draw is quick, and its error varies much


class Trial(NamedTuple):
    accuracy: float
    share_error: float  # with the method's weights, or else with the counts of the best labelling
    unweighted_share_error: float
    junk_picks: int


class Results(NamedTuple):
    """One entry for each seed."""

    trials: dict[tuple[str, int, str], list[Trial]]  # by task, budget and method
    costs: dict[tuple[str, str], list[Cost]]  # of the largest budget, by embedding and method


def score(embedding: Embedding, picks: Picks) -> Iterator[tuple[str, Trial]]:
    """A trial for each of the embedding's tasks."""
    x, real, indices = embedding.x, embedding.real_rows, picks.indices
    nearest = measures.nearest_picks(x[:real], x[indices])
    for task, classes in embedding.classes.items():
        picked, truth = classes[indices], classes[:real]
        accuracy, counts = measures.best_labelling(nearest, picked, truth)
        weights = counts if picks.weights is None else picks.weights
        errors = (measures.share_error(picked, each, truth) for each in (weights, None))
        yield task, Trial(accuracy, *errors, int((indices >= real).sum()))


def measure(
    embeddings: Sequence[Embedding],
    rivals: Mapping[str, Method],
    budgets: Sequence[int],
    seeds: int,
    *,
    junk: bool = False,
) -> Results:
    results = Results(defaultdict(list), defaultdict(list))
    for clean, seed in product(embeddings, range(seeds)):
        embedding = clean.with_junk(seed) if junk else clean
        for name, method in rivals.items():
            picks, cost = methods.choose(method, embedding.x, budgets, seed)
            results.costs[embedding.name, name].append(cost)
            for budget in budgets:
                for task, trial in score(embedding, picks[budget]):
                    results.trials[task, budget, name].append(trial)
    return results


def report(embeddings: Sequence[Embedding], budgets: Sequence[int], seeds: int) -> None:
    rivals, most = methods.available(), budgets[-1]
    if "k-means" in rivals:
        rivals["cosine k-means"] = methods.cosine_kmeans
    trials, costs = measure(embeddings, rivals, budgets, seeds)
    tasks = [task for embedding in embeddings for task in embedding.classes]
    table(
        "Labelling: accuracy, %",
        ["data", "picks", *rivals],
        (
            [task, size, *(spread(t.accuracy for t in trials[task, size, m]) for m in rivals)]
            for task, size in product(tasks, budgets)
        ),
    )
    table(
        f"Seconds for {most} picks: wall (CPU)",
        ["data", *rivals],
        ([e.name, *(seconds(costs[e.name, m], 3) for m in rivals)] for e in embeddings),
    )
    table(
        f"Class shares from {most} weighted picks: error, %",
        ["data", "random, unweighted", *rivals],
        (
            [
                task,
                spread(t.unweighted_share_error for t in trials[task, most, "random"]),
                *(spread(t.share_error for t in trials[task, most, m]) for m in rivals),
            ]
            for task in tasks
        ),
    )


def report_on_samples(embeddings: Sequence[Embedding], size: int) -> None:
    rivals = {"random": methods.random, "stratified": methods.stratified}
    errors: dict[str, dict[str, list[float]]] = defaultdict(lambda: defaultdict(list))
    for embedding, seed, name in product(embeddings, range(_SAMPLE_SEEDS), rivals):
        indices, weights = methods.choose(rivals[name], embedding.x, [size], seed)[0][size]
        for task, classes in embedding.classes.items():
            errors[task][name].append(measures.share_error(classes[indices], weights, classes))
    table(
        f"Class shares from a sample of {size:,}, over {_SAMPLE_SEEDS} seeds: error, %",
        ["method", *errors],
        ([name, *(spread(errors[task][name], 2) for task in errors)] for name in rivals),
    )


def report_on_junk(embeddings: Sequence[Embedding], size: int, seeds: int) -> None:
    rivals = {**methods.available(), "`outliers=0.02`": methods.farthest_first(outliers=0.02)}
    trials = measure(embeddings, rivals, [size], seeds, junk=True).trials

    def cell(embedding: Embedding, name: str) -> str:
        runs = trials[next(iter(embedding.classes)), size, name]
        return f"{max(t.junk_picks for t in runs)}; {spread(t.accuracy for t in runs)}"

    table(
        f"With 1% junk, over {seeds} seeds: the most junk in {size} picks; accuracy, %",
        ["method", *(embedding.name for embedding in embeddings)],
        ([name, *(cell(embedding, name) for embedding in embeddings)] for name in rivals),
    )
