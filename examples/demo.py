"""Selects a proved coreset of a generated hierarchy. `make demo` runs it."""

import time

import geoopt

from torch_hypcore import HyperbolicKCenterCoreset, backends, datasets

x = datasets.hierarchy(100_000, seed=0).points
ball = geoopt.PoincareBall(c=1.0)
print(f"{len(x):,} rows in {x.shape[1]} dimensions; native backend: {backends()['native'].detail}")

for options in ({"k": 4, "eps": 0.1}, {"k": 16, "eps": 0.25}, {"k": 16, "size": 256}):
    start = time.perf_counter()
    coreset = HyperbolicKCenterCoreset(manifold=ball, **options).select(x)
    milliseconds = 1000 * (time.perf_counter() - start)
    asked = ", ".join(f"{name}={value}" for name, value in options.items())
    kept = len(coreset.indices)
    print(
        f"{asked:<15} kept {kept:>4} rows, proved ε = {coreset.eps:.3f}, in {milliseconds:.0f} ms"
    )
