"""Wrote the files beside it, with that release installed. They are never made again."""

import contextlib
import io
from pathlib import Path

import numpy as np
import torch

import torch_hypcore as th
from torch_hypcore import cli


def pickled(value):
    torch.save(value, file := io.BytesIO())
    return torch.frombuffer(bytearray(file.getvalue()), dtype=torch.uint8).clone()


def sampler_in_mid_epoch(x):
    sampler = th.CoresetSampler(th.HyperbolicStratifiedSample(size=20, c=0.5), n=len(x), seed=3)
    for epoch in range(3):
        sampler.set_epoch(epoch)
        rows = sampler.indices[: 20 - 4 * epoch]
        sampler.record(rows, scores=x[rows, 0].abs(), embeddings=x[rows])
    found = {"state": sampler.state_dict(), "pickle": pickled(sampler), "rows": list(sampler)}
    return {**found, "weights": sampler.weights(found["rows"])}


def stream(x, **options):
    fed = th.CoresetStream(**options, c=0.5)
    for chunk in x.split(50):
        fed.update(chunk)
    saved = {"options": options, "state": fed.state_dict(), "pickle": pickled(fed)}
    return {**saved, "result": fed.result()._asdict()}


def stored(x):
    modules = [
        th.HyperbolicRepresentatives(size=5, c=0.5, backend="torch"),
        th.HyperbolicStratifiedSample(ratio=0.1, c=0.5, on_invalid="clip"),
    ]
    estimators = [th.HyperbolicKMeans(3, c=0.5), th.HyperbolicKCenter(3, c=0.5)]
    return {
        "x": x,
        "sampler": sampler_in_mid_epoch(x),
        "streams": [stream(x, k=2, eps=0.2), stream(x, size=12)],
        "modules": [pickled(module) for module in modules],
        "subset": (pickled(subset := modules[0].select(x)), vars(subset)),
        "estimators": [(pickled(one.fit(x)), one.transform(x)) for one in estimators],
    }


if __name__ == "__main__":
    points = th.datasets.hierarchy(150, dim=3).points.double()
    with contextlib.chdir(Path(__file__).parent):
        torch.save(stored(points), "stored.pt")
        np.save("x.npy", points)
        cli.main(["select", "x.npy", "--size", "5", "--c", "0.5", "-o", "picks.parquet"])
        Path("x.npy").unlink()
