"""`hypcore check`: whether this installation is right on each device, and how fast it is.

Every operator and public call runs there, and is compared with the torch backend on the CPU.
Five typical calls are timed there, beside the CPU and a farthest-first loop in geoopt.
"""

from __future__ import annotations

import functools
import importlib.util
import statistics
import time
import warnings
from argparse import Namespace
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from .. import (
    CoresetSampler,
    CoresetStream,
    HyperbolicKCenterCoreset,
    HyperbolicRepresentatives,
    HyperbolicStratifiedSample,
    NeighborIndex,
    assign,
    centroid,
    certify,
    datasets,
    deduplicate,
    distributed,
    enclosing_ball,
    frechet_mean,
    geometry,
    isolation,
    kcenter,
    kmeans,
    knn,
    label_agreement,
    radius_neighbors,
    rarity,
)
from .._util.devices import WAIT_TAGS
from .._util.progress import Progress
from ..geometry.precision import working_dtype
from ..io import limits
from ..ops.backend import agree, example_points, has_kernels, library_for
from ..ops.operator import OPERATORS
from .commands import installation
from .messages import printable
from .output import print_json, print_lines

_CPU = torch.device("cpu")
_PATIENCE, _MOST_RUNS = 0.5, 15  # seconds for one figure, unless a single run takes longer
_MOST_FOR_GEOOPT = 2**24  # coordinates on the CPU, where a pick of more takes seconds
_WIDE_BYTES = 6 * 2**30  # for the widest rows, and the geoopt loop's copies of them
_Thunk = Callable[[], Any]


class Outcome(NamedTuple):
    device: str
    check: str
    fault: str | None


def check(args: Namespace) -> None:
    devices, outcomes = [_CPU, *_accelerators()], []
    with Progress.in_terminal() as progress:
        for device in devices:
            progress.begin(f"checking {device}")
            outcomes += compare_all(device)
        failures = sum(outcome.fault is not None for outcome in outcomes)
        progress.begin("timing")
        times = [] if failures or args.skip_timings else list(_time_all(devices))
    if args.json:
        report = {
            "devices": {str(device): _name(device) for device in devices},
            "passed": not failures,
            "checks": [outcome._asdict() for outcome in outcomes],
            "timings": [timing._asdict() for timing in times],
        }
        print_json(installation() | report)
    else:
        lines = [line for device in devices for line in _verdict(device, outcomes)]
        print_lines(list(map(printable, lines + _as_table(times))))
    if failures:
        raise ValueError(f"{failures} of {len(outcomes)} checks failed")


def _accelerators() -> list[torch.device]:
    if not torch.accelerator.is_available():
        return []
    kind = str(torch.accelerator.current_accelerator())
    return [torch.device(kind, index) for index in range(torch.accelerator.device_count())]


def _name(device: torch.device) -> str:
    if device.type == "cuda":
        return torch.cuda.get_device_name(device)
    return f"{torch.get_num_threads()} threads" if device.type == "cpu" else device.type


def _verdict(device: torch.device, outcomes: list[Outcome]) -> list[str]:
    own = [outcome for outcome in outcomes if outcome.device == str(device)]
    failed = [f"  FAILED {one.check}: {one.fault}" for one in own if one.fault is not None]
    library = library_for(device.type)
    return [
        f"{device} ({_name(device)}): {len(own) - len(failed)} of {len(own)} checks pass",
        *failed,
        f"  {'' if library.library else 'only torch ops were checked: '}{library.detail}",
    ]


def compare_all(device: torch.device) -> list[Outcome]:
    outcomes = []
    for name, found, expected in _checks(device):
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                on_cpu = tree_map_only(Tensor, Tensor.cpu, found())
                fault = None if agree(on_cpu, expected()) else "differs from torch ops on the CPU"
        except Exception as error:  # whatever it is, it is this check's result
            fault = f"{type(error).__name__}: {error}"
        outcomes.append(Outcome(str(device), name, fault))
    return outcomes


def _checks(device: torch.device) -> Iterator[tuple[str, _Thunk, _Thunk]]:
    # On the CPU without kernels, that leaves only the check that every call runs.
    backends = ["native"] * has_kernels(device) + ["torch"] * (device != _CPU) or ["torch"]
    for dtype in (torch.float32, torch.float64):
        if dtype.itemsize > working_dtype(device).itemsize:
            continue
        points = example_points(_CPU, dtype)
        x, calls = points.z[:300, :6] * 1.4, dict[str, tuple[Callable[..., Any], Any]]()
        for name, operator in OPERATORS.items():
            for number, arguments in enumerate(operator.examples(points), 1):
                calls[f"operator {name} {number}"] = operator.on_leaves, arguments
        calls |= {name: (call, (x,)) for name, call in CALLS.items()}
        for name, (call, arguments) in calls.items():
            expected = functools.cache(functools.partial(call, *arguments, "torch"))
            for backend in backends:
                found = functools.partial(_on_device, device, call, arguments, backend)
                yield f"{name}, {backend}, {str(dtype).removeprefix('torch.')}", found, expected
    if device.type == "cuda":
        yield from _cuda_checks(device, backends[0])


def _on_device(device: torch.device, call: Callable[..., Any], arguments: Any, backend: str) -> Any:
    def moved(tensor: Tensor) -> Tensor:
        return tensor.to(device, working_dtype(device) if tensor.dtype == torch.float64 else None)

    return call(*tree_map_only(Tensor, moved, arguments), backend)


def _cuda_checks(device: torch.device, backend: Any) -> Iterator[tuple[str, _Thunk, _Thunk]]:
    """A call that is long enough for rounds. Its curvature and its start are on the CPU."""
    rows = example_points(_CPU, torch.float32).z
    options: dict[str, Any] = {"size": 32, "c": torch.tensor(0.9), "on_invalid": "clip"}
    select = functools.partial(HyperbolicKCenterCoreset(**options, backend=backend), start=[5])
    expected = functools.partial(
        HyperbolicKCenterCoreset(**options, backend="torch"), rows, start=5
    )

    def on_a_side_stream() -> Tensor:
        stream = torch.cuda.Stream(device)
        with torch.cuda.stream(stream):
            x = torch.zeros_like(rows, device=device)
            torch.cuda._sleep(10**7)  # so that a kernel on another stream would see the zeros
            found = select(x.copy_(rows.pin_memory(), non_blocking=True))
        stream.synchronize()
        return found

    def captured() -> Tensor:
        x, graph = rows.flip(0).to(device), torch.cuda.CUDAGraph()
        with torch.cuda.device(device):
            select(x)
            with torch.cuda.graph(graph, stream=torch.cuda.Stream()):
                found = select(x)
            x.copy_(rows)
            graph.replay()
        return found

    def compiled() -> Tensor:
        # Without the tag, torch would try to record the read-back that "raise" makes.
        on_invalid = "raise" if WAIT_TAGS else "clip"
        own = {**options, "c": options["c"].to(device), "on_invalid": on_invalid}
        module = HyperbolicKCenterCoreset(**own, backend=backend)
        run = torch.compile(functools.partial(module, start=5), mode="reduce-overhead")
        for x in (rows.flip(0), rows.flip(1), rows):  # a warm-up, the recording, and a replay
            found = run(x.to(device)).clone()
        return found

    yield "a side stream", on_a_side_stream, expected
    yield "graph capture", captured, expected
    if importlib.util.find_spec("triton"):
        yield "torch.compile", compiled, expected


# The public calls, on 300 ball rows and a backend. Each gives what all backends must agree on.


def _seeded() -> torch.Generator:
    return torch.Generator().manual_seed(0)


def _budget(x: Tensor, backend: Any) -> Any:
    module, groups = HyperbolicKCenterCoreset(size=12, backend=backend), torch.arange(len(x)) % 3
    polar = torch.cat([4 * x[:, :1].abs(), x], 1)
    return [
        module.select(x),
        module.select(x.view(3, 100, -1), mask=x[:, 0].view(3, 100) > 0),
        module.select(x, batch=groups, initial=[1, 2]),
        HyperbolicKCenterCoreset(size=12, coordinates="polar", backend=backend).select(polar),
        HyperbolicKCenterCoreset(size=12, outliers=9, backend=backend).select(x),
        distributed.select(module, x),
    ]


def _guarantee(x: Tensor, backend: Any) -> Any:
    """Backends may keep other rows, so the plain torch ops certify what was kept."""
    x, results = x[:, :2] * 1.5, []
    for method in ("adaptive", "paper"):
        options: dict[str, Any] = {"k": 2, "eps": 0.3, "method": method, "backend": backend}
        found = HyperbolicKCenterCoreset(**options).select(x)
        eps = certify(x.cpu(), found.indices.cpu(), 2, backend="torch")
        results += [found.lower_bound, eps <= 0.31]
    reference = certify(x.cpu(), range(40), 2, backend="torch").item()
    return [*results, (certify(x, range(40), 2, backend=backend) / reference - 1).abs() < 0.05]


def _stream(x: Tensor, backend: Any) -> Any:
    stream = CoresetStream(size=12, backend=backend)
    for chunk in x.split(100):
        stream.update(chunk)
    return stream.result()[::4]  # its cover is a bound, which counts the device's own rounding


def _kcenter(x: Tensor, backend: Any) -> Any:
    """A search may end elsewhere, but its radius must be that of its centres."""
    found = [kcenter(x, 3, discrete, backend=backend) for discrete in (False, True)]
    distances = (assign(x.cpu(), own.centers.cpu(), backend="torch").distances for own in found)
    return [own.radius.cpu() / d.max() for own, d in zip(found, distances, strict=True)]


def _means(x: Tensor, backend: Any) -> Any:
    """Three groups so far apart that every start finds them."""
    groups = torch.arange(len(x), device=x.device) % 3
    apart = geometry.from_origin(0.99 * torch.eye(3, x.shape[1]).to(x)[groups], x / 4)
    found = kmeans(apart, 3, backend=backend)
    return found.inertia, found.centers[found.labels[:3]]


def _sampler(x: Tensor, backend: Any) -> Any:
    module = HyperbolicRepresentatives(size=5, backend=backend)
    return CoresetSampler(module, x, labels=x[:, 0] > 0, drop_mislabeled=True).indices


def _geometry(x: Tensor, backend: Any) -> Any:
    x = x.clone().requires_grad_()
    moved = geometry.from_origin(x[0], geometry.to_origin(x[1], geometry.mobius_add(x[2], x)))
    table = geometry.pairwise_distance(x[:9], moved)
    apart = geometry.distance(x, geometry.expmap0(geometry.logmap0(moved)))
    return table.detach(), apart.detach(), torch.autograd.grad(table.sum(), x)


def _pooled(mean: Callable[..., Any]) -> Callable[[Tensor, Any], Any]:
    return lambda x, backend: mean(x, batch=torch.arange(len(x)) % 3)


def _search(x: Tensor, backend: Any) -> Any:
    index, sets = NeighborIndex(x, backend=backend), x.view(3, 100, -1)
    return [
        knn(x, k=5, backend=backend).indices,
        knn(sets, k=5, backend=backend).indices,
        index.knn(x[:9] / 2, k=2, centered=True).indices,
    ]


def _weighted(kind: Any) -> Callable[[Tensor, Any], Any]:
    def call(x: Tensor, backend: Any) -> Any:
        # So few rows that the tree order rests on no estimate.
        return kind(size=8, backend=backend).select(
            x[:64], scores=x[:64, 1].abs(), generator=_seeded()
        )

    return call


CALLS: dict[str, Callable[[Tensor, Any], Any]] = {
    "budget mode": _budget,
    "guarantee mode and certify": _guarantee,
    "representatives": _weighted(HyperbolicRepresentatives),
    "stratified sample": _weighted(HyperbolicStratifiedSample),
    "isolation": lambda x, backend: isolation(x, backend=backend),
    "assign": lambda x, backend: assign(x, x[:9], backend=backend),
    "knn and NeighborIndex": _search,
    "radius_neighbors": lambda x, backend: radius_neighbors(x, radius=3, backend=backend).distances,
    "deduplicate": lambda x, backend: deduplicate(x, radius=3, backend=backend).representative,
    "label_agreement": lambda x, backend: label_agreement(x, x[:, 0] > 0, backend=backend),
    "rarity": lambda x, backend: rarity(x, backend=backend),
    "kcenter": _kcenter,
    "kmeans": _means,
    "frechet_mean": _pooled(frechet_mean),
    "centroid": _pooled(centroid),
    "enclosing_ball": lambda x, backend: enclosing_ball(x, backend=backend).radius,
    "stream": _stream,
    "sampler": _sampler,
    "geometry": _geometry,
}


class Timing(NamedTuple):
    work: str
    device: str
    seconds: float
    cpu_seconds: float
    geoopt_seconds: float | None


def _time_all(devices: Sequence[torch.device]) -> Iterator[Timing]:
    """The CPU comes first in `devices`."""
    for work, module, rows in _works():
        picks, on_cpu = module(rows).shape[-1], 0.0
        for device in devices:
            if device.type == "cuda" and torch.cuda.mem_get_info(device)[0] < 12 * rows.nbytes:
                continue
            x = rows.to(device)
            seconds = _seconds(functools.partial(module, x), device)
            on_cpu, loop = on_cpu or seconds, None
            if importlib.util.find_spec("geoopt"):
                some = x[: _MOST_FOR_GEOOPT // x[0].numel()] if device.type == "cpu" else x
                loop = picks * len(x) / len(some) * _seconds(_geoopt_pick(some), device)
            yield Timing(work, str(device), seconds, on_cpu, loop)


def _as_table(timings: Sequence[Timing]) -> list[str]:
    if not timings:
        return []
    line = "{:<46}{:<8}{:>11}{:>16}{:>16}".format
    lines = ["", line("work, float32", "device", "ours", "on the CPU", "geoopt loop")]
    for work, device, *seconds in timings:
        times = ("-" if own is None else f"{1000 * own:,.1f} ms" for own in seconds)
        lines.append(line(work, device, *times))
    return [*lines, "The geoopt loop is timed on part of the work, and scaled to all of it."]


def _works() -> Iterator[tuple[str, Callable[[Tensor], Tensor], Tensor]]:
    tree, coreset = datasets.hierarchy(82_115).points, HyperbolicKCenterCoreset
    yield "82,115 x 10 hierarchy, 1,024 picks", coreset(size=1024), tree
    if limits.memory() >= _WIDE_BYTES:
        yield "1,000,000 x 128 at one distance, 1,024 picks", coreset(size=1024), _shell(10**6, 128)
    yield "32 sets of 2,048 x 8, 256 picks each", coreset(size=256), _shell(32, 2048, 8)
    yield "the hierarchy, k = 16, eps = 0.1", coreset(k=16, eps=0.1), tree
    yield "the hierarchy, 256 representatives", HyperbolicRepresentatives(size=256), tree


def _shell(*shape: int) -> Tensor:
    x = torch.rand(shape, generator=torch.Generator().manual_seed(0)).sub_(0.5)
    return x.mul_(0.964 / torch.linalg.vector_norm(x, dim=-1, keepdim=True))  # at distance 4


def _geoopt_pick(x: Tensor) -> Callable[[], Tensor]:
    import geoopt

    ball, least = geoopt.PoincareBall(c=1.0).to(x.device), x.new_full(x.shape[:-1], torch.inf)

    def pick() -> Tensor:
        farthest = x.take_along_dim(least.argmax(-1)[..., None, None], -2)
        return torch.minimum(least, ball.dist(x, farthest), out=least)

    return torch.no_grad()(pick)


def _seconds(run: Callable[[], object], device: torch.device) -> float:
    """The median. On an accelerator, the first run is left out."""
    samples: list[float] = []
    skipped = int(device.type != "cpu")
    while len(samples) <= skipped or (
        len(samples) < _MOST_RUNS and sum(samples[skipped:]) < _PATIENCE
    ):
        start = time.perf_counter()
        run()
        if device.type != "cpu":
            torch.accelerator.synchronize(device)
        samples.append(time.perf_counter() - start)
    return statistics.median(samples[skipped:])
