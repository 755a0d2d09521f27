"""Wrote the files beside it, with that release installed. They are never made again."""

import contextlib
import io
import tempfile
from pathlib import Path

import numpy as np
import torch

import torch_hypcore as th
from tests.released.cdeddad import runs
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


def stream(x, length=50, **options):
    fed = th.CoresetStream(**options, c=0.5)
    for chunk in x.split(length):
        fed.update(chunk)
    saved = {"options": options, "x": x, "state": fed.state_dict(), "pickle": pickled(fed)}
    return {**saved, "result": fed.result()._asdict()}


def checkpoint(run):
    """The files that it saved at one step, and all rows that it was fed."""
    with tempfile.TemporaryDirectory() as name:
        fed, folder, step = run(Path(name), resume=False), Path(name), runs.SAVED_STEP
        patterns = ("loader.pt", f"step={step}.ckpt", f"checkpoint-{step}/*")
        paths = [path for pattern in patterns for path in folder.glob(pattern)]
        files = {
            path.relative_to(folder).as_posix(): torch.from_numpy(np.fromfile(path, np.uint8))
            for path in paths
            if path.name != "training_args.bin"  # which names the folder, and is not read
        }
    return {"files": files, "fed": fed}


def error_of(call):
    try:
        call()
    except ValueError as error:
        return pickled(error), str(error)


def stored(x):
    modules = [
        th.HyperbolicRepresentatives(size=5, c=0.5, backend="torch"),
        th.HyperbolicStratifiedSample(ratio=0.1, c=0.5, on_invalid="clip"),
        th.HyperbolicKCenterCoreset(size=5, outliers=0.1, c=0.5),
    ]
    results = [
        modules[0].select(x),
        th.kmeans(x, 2, c=0.5),
        th.io.load("picks.parquet"),
        th.training.Indexed([4, 2]),
    ]
    coreset = modules[2].select(x)
    estimators = [th.HyperbolicKMeans(3, c=0.5), th.HyperbolicKCenter(3, c=0.5)]
    return {
        "x": x,
        "sampler": sampler_in_mid_epoch(x),
        "streams": [stream(x, k=2, eps=0.2), stream(x, size=12), stream(x, 5, k=1, eps=0.1)],
        "modules": [pickled(module) for module in modules],
        "results": [
            (pickled(coreset), "Coreset", coreset._asdict()),
            *((pickled(one), type(one).__name__, vars(one)) for one in results),
        ],
        "errors": [
            error_of(lambda: th.HyperbolicKCenterCoreset(k=1, pool=2)),
            error_of(lambda: modules[0](2 * x)),
            error_of(lambda: th.io.load("picks.parquet", key="none")),
        ],
        "checkpoints": {run.__name__: checkpoint(run) for run in runs.RUNS},
        "estimators": [(pickled(one.fit(x)), one.transform(x)) for one in estimators],
    }


if __name__ == "__main__":
    points = th.datasets.hierarchy(150, dim=3).points.double()
    with contextlib.chdir(Path(__file__).parent):
        np.save("x.npy", points)
        cli.main(["select", "x.npy", "--size", "5", "--c", "0.5", "-o", "picks.parquet"])
        Path("x.npy").unlink()
        torch.save(stored(points), "stored.pt")
