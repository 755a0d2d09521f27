"""Both backends on every device that is present, against a geoopt loop on the same device."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import torch

from torch_hypcore import HyperbolicKCenterCoreset, backends

from . import inputs, peers
from .timing import Run, duration, race, ratio, table

_MODES = {"1,024 picks": {"size": 1024}, "k = 16, ε = 0.25": {"k": 16, "eps": 0.25}}


def run() -> None:
    header = ["device", "backend", "call", "ours", "against geoopt"]
    rows = (row for device in _devices() for row in _rows(device))
    table(f"Backends on {inputs.wordnet()[0]}", header, rows)


def _devices() -> list[torch.device]:
    accelerator = (
        torch.accelerator.current_accelerator() if torch.accelerator.is_available() else None
    )
    return [torch.device("cpu"), *([accelerator] if accelerator else [])]


def _rows(device: torch.device) -> Iterator[list[str]]:
    x, kernels = inputs.wordnet()[1].to(device), {"cpu": "native", "cuda": "cuda"}.get(device.type)
    name = torch.cuda.get_device_name(device) if device.type == "cuda" else device.type
    for backend in ("native", "torch") if kernels and backends()[kernels].available else ("torch",):
        for call, options in _MODES.items():
            ours = partial(HyperbolicKCenterCoreset(**options, c=1.0, backend=backend), x)
            runs = {"ours": ours, "geoopt": peers.geoopt_loop(x)}
            times = race({key: partial(_to_completion, run, device) for key, run in runs.items()})
            loop = times["geoopt"] * len(ours()) / peers.GEOOPT_PICKS
            yield [name, backend, call, duration(times["ours"]), ratio(loop / times["ours"])]


def _to_completion(run: Run, device: torch.device) -> None:
    run()
    if device.type != "cpu":
        torch.accelerator.synchronize(device)
