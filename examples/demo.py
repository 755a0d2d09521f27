"""Takes subsets of a generated hierarchy, and trains on wrong labels. `make demo` runs it."""

import geoopt
import torch
from torch import Tensor
from torch.nn.functional import cross_entropy, normalize

from torch_hypcore import (
    CoresetSampler,
    HyperbolicKCenterCoreset,
    HyperbolicRepresentatives,
    HyperbolicStratifiedSample,
    assign,
    backends,
    datasets,
    kcenter,
)

SEEDS = range(5)

x, _, classes = datasets.hierarchy(100_000)
ball = geoopt.PoincareBall(c=1.0)
print(f"{len(x):,} rows in {x.shape[1]} dimensions; native backend: {backends()['native'].detail}")
print(f"Each result is the mean ± the standard deviation over {len(SEEDS)} seeds.")


def seeded(seed: int) -> torch.Generator:
    return torch.Generator().manual_seed(seed)


def compare(name: str, ours: list[float], random: list[float]) -> None:
    for title, values in ((name, torch.tensor(ours)), ("random rows", torch.tensor(random))):
        print(f"  {title:<28}{values.mean():6.2f} ± {values.std():.2f}")


def random_rows(size: int) -> list[Tensor]:
    return [torch.randperm(len(x), generator=seeded(seed))[:size] for seed in SEEDS]


def accuracy(picks: Tensor) -> float:
    """In percent, when each row takes the class of the pick in the most similar direction."""
    guesses = classes[picks][(x @ normalize(x[picks]).T).argmax(1)]
    return 100 * (guesses == classes).double().mean().item()


def share_error(picks: Tensor, weights: Tensor | None = None) -> float:
    truth = classes.bincount() / len(x)
    counts = classes[picks].bincount(weights, minlength=len(truth))
    return 50 * (counts / counts.sum() - truth).abs().sum().item()


def fitted_radius(picks: Tensor) -> float:
    centers = kcenter(x[picks], 4, manifold=ball).centers
    return assign(x, centers, manifold=ball).distances.max().item()


def trained_accuracy(seed: int, *, drop: bool) -> float:
    """Of a linear classifier, on the rows that it has not seen."""
    rows, generator = random_rows(2000)[seed], seeded(seed)
    kinds = int(classes.max()) + 1
    guesses = torch.randint(kinds, rows.shape, generator=generator)
    labels = guesses.where(torch.rand(len(rows), generator=generator) < 0.4, classes[rows])
    module = HyperbolicStratifiedSample(size=200, manifold=ball)
    sampler = CoresetSampler(module, x[rows], labels=labels, drop_mislabeled=True, seed=seed)
    picks = sampler.indices if drop else torch.arange(200)
    matrix = torch.zeros(x.shape[1], kinds, requires_grad=True)
    optimizer = torch.optim.SGD([matrix], lr=5.0, momentum=0.9)
    for _ in range(100):
        optimizer.zero_grad()
        cross_entropy(x[rows[picks]] @ matrix, labels[picks]).backward()
        optimizer.step()
    is_right = (x @ matrix).argmax(1) == classes
    return 100 * is_right.double().index_fill(0, rows, torch.nan).nanmean().item()


print("\nLabel 16 rows, and guess the rest from them (% right, higher is better):")
typical = HyperbolicRepresentatives(size=16, manifold=ball)
ours = [accuracy(typical(x, generator=seeded(seed))) for seed in SEEDS]
compare("HyperbolicRepresentatives", ours, list(map(accuracy, random_rows(16))))

print("\nEstimate the shares of the classes from 500 rows (% error, lower is better):")
sample = HyperbolicStratifiedSample(size=500, manifold=ball)
draws = (sample.select(x, generator=seeded(seed)) for seed in SEEDS)
ours = [share_error(draw.indices, draw.weights) for draw in draws]
compare("HyperbolicStratifiedSample", ours, list(map(share_error, random_rows(500))))

print("\nTrain on 200 of 2,000 rows, when 40% have random labels (% right, higher is better):")
ours, plain = ([trained_accuracy(seed, drop=drop) for seed in SEEDS] for drop in (True, False))
compare("drop_mislabeled=True", ours, plain)

coreset = HyperbolicKCenterCoreset(k=4, eps=0.1, manifold=ball)
kept = [coreset(x, generator=seeded(seed)) for seed in SEEDS]
most = max(map(len, kept))
print(f"\nFit 4 centres to at most {most} rows (their radius on all rows, lower is better):")
compare(
    "HyperbolicKCenterCoreset",
    list(map(fitted_radius, kept)),
    list(map(fitted_radius, random_rows(most))),
)
print("Only the coreset has a proved bound: at most 1.1 times the radius on its own rows.")
