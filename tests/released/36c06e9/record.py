"""Wrote stored.pt, with that release installed. It is never made again."""

import functools
import io
from pathlib import Path

import geoopt
import torch

import torch_hypcore as th


def pickled(value):
    torch.save(value, file := io.BytesIO())
    return torch.frombuffer(bytearray(file.getvalue()), dtype=torch.uint8).clone()


def sampler(x):
    module = th.HyperbolicKCenterCoreset(size=4, pool=3, c=1.0)
    groups = [row % 3 for row in range(len(x))]
    made = th.CoresetSampler(functools.partial(module, batch=groups), x, every=2, seed=3)
    made.set_epoch(2)
    return {"state": made.state_dict(), "pickle": pickled(made), "rows": list(made)}


def stream(x, **options):
    fed = th.CoresetStream(**options, c=0.5)
    for chunk in x.split(50):
        fed.update(chunk)
    saved = {"options": options, "x": x, "state": fed.state_dict(), "pickle": pickled(fed)}
    return {**saved, "result": fed.result()._asdict()}


def stored(x):
    module = th.HyperbolicKCenterCoreset
    modules = [
        module(ratio=0.05, pool=2, k=2, c=0.5, backend="torch"),
        module(size=[3], manifold=geoopt.Lorentz(), coordinates="hyperboloid-space"),
        module(k=1, eps=0.3, max_size=99, manifold=geoopt.PoincareBall()),
        module(k=1, eps=0.5, method="paper", on_invalid="clip"),
    ]
    results = [
        modules[2].select(x),
        th.assign(x[:9], x[:2]),
        th.kcenter(x[:9], 2),
        th.enclosing_ball(x[:9]),
        th.datasets.hierarchy(3),
        th.datasets.lower_bound_instance(2, 0.01, 2),
        th.backends()["torch"],
    ]
    return {
        "x": x,
        "sampler": sampler(x),
        "streams": [
            stream(x, k=2, eps=0.2),
            stream(x, size=12),
            stream(1.42 * x, size=12, on_invalid="clip"),
        ],
        "modules": [pickled(one) for one in modules],
        "results": [(pickled(one), type(one).__name__, one._asdict()) for one in results],
    }


if __name__ == "__main__":
    points = th.datasets.hierarchy(150, dim=3).points.double()
    torch.save(stored(points), Path(__file__).with_name("stored.pt"))
