"""Every message that gives advice, with that advice followed to the right result.

The sampler, the trainers, the file readers, the command and graph capture have theirs among their
own tests.
"""

import ast
import math
import re
import traceback
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import geoopt
import numpy as np
import pandas as pd
import pytest
import torch
from hypll.manifolds.euclidean import Euclidean
from hypll.manifolds.poincare_ball import Curvature, PoincareBall
from hypll.tensors import ManifoldTensor, TangentTensor
from matplotlib.figure import Figure

import torch_hypcore
from tests.support import rank_cures, two_ranks
from tests.support.disk import from_disk
from tests.support.points import cloud, line, place
from torch_hypcore import (
    CoresetStream,
    HyperbolicKCenterCoreset,
    HyperbolicRepresentatives,
    assign,
    certify,
    datasets,
    deduplicate,
    distributed,
    enclosing_ball,
    frechet_mean,
    geometry,
    kcenter,
    kmeans,
    knn,
    label_agreement,
    plot,
    radius_neighbors,
)
from torch_hypcore.geometry import precision
from torch_hypcore.io import Table
from torch_hypcore.neighbors import search
from torch_hypcore.rows.sources import read_rows
from torch_hypcore.selection import sampling
from torch_hypcore.selection.paper import cap_certificate

DEPTHS, AXIS = torch.tensor([0.0, 1, 3, 7]).double(), torch.tensor([1.0, 0.0]).double()
X, PICKS = line(0, 1, 3, 7), [3, 0, 2]  # the picks at size 3
PROVED = [3, 0]  # the coreset for one centre
SETS, GROUPS = X.view(2, 2, 2), [0, 0, 1, 1]
SHEET, POLAR = place(DEPTHS, AXIS, "hyperboloid"), place(DEPTHS, AXIS.expand(4, 2), "polar")
WITH_NAN = torch.cat([X, torch.full((1, 2), math.nan)])
SHOWN = torch.tensor([True, False, True, True])
BALL = PoincareBall(Curvature(1.0, constraining_strategy=torch.abs))
TANGENTS = TangentTensor(DEPTHS[:, None] * AXIS / 2, manifold=BALL)
NUMPY_MASKED = np.ma.masked_invalid(WITH_NAN.numpy())
TABLE = pd.DataFrame({"x": X[:, 0], "y": X[:, 1], "vector": X.tolist()})
SIDEWAYS = ManifoldTensor(X.T, BALL, 0)


NEAREST = [1, 0, 1, 2]  # of each row of X


class Cure(NamedTuple):
    advice: str  # words of the message
    wrong: Callable[[], Any]
    cured: Callable[[], Any] | list[Callable[[], Any]]  # one for each way that the message offers
    right: Any = PICKS


def make(**options):
    return HyperbolicKCenterCoreset(**options)


def pick(x=X, *, call=None, **options):
    """Three rows, unless `options` name a mode."""
    mode = {} if options.keys() & {"size", "ratio", "k"} else {"size": 3}
    return make(**mode, **options)(x, **(call or {}))


def called(x=X, **arguments):
    return pick(x, call=arguments)


def quietly(call, *arguments, **keywords):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "on_invalid='clip'")
        return call(*arguments, **keywords)


def fed(*chunks, **options):
    stream = CoresetStream(**(options or {"size": 4}))
    for chunk in chunks:
        stream.update(chunk)
    return stream


def held(*chunks, **options):
    return sorted(fed(*chunks, **options).result().indices.tolist())


def resumed(settings=None, /, **changes):
    stream, state = CoresetStream(**(settings or {"size": 4})), fed(X).state_dict() | changes
    stream.load_state_dict({key: value for key, value in state.items() if value is not ...})
    return stream.rows[:, 0].sort().values


def on_ball(c):
    return geoopt.ManifoldTensor(X, manifold=geoopt.PoincareBall(c))


def scaled(scale):
    manifold = geoopt.Scaled(geoopt.PoincareBall(), 1.0)
    manifold._scale.fill_(scale)
    return manifold


def together(module=None, **arguments):
    return distributed.select(module or make(size=3), X, **arguments).indices


def served(**arguments):
    return HyperbolicRepresentatives(size=2).select(X, **arguments).weights.sum()


def nearest(x=X, queries=None, k=1, **keywords):
    return knn(x, queries, k=k, **keywords).indices.flatten()


def joined_in_little_memory(**keywords):
    with mock.patch.object(search, "most_pairs", return_value=4):
        return radius_neighbors(X, **keywords).edge_index[0, :2]


def caption(x=X, radius=None, **keywords):
    ax = plot.coreset(x, [0], radius, **{"ax": Figure().subplots(), **keywords})
    return "1 of 4 rows picked" in ax.get_xlabel()


def elbow(ks, **keywords):
    return plot.elbow(X, ks, ax=Figure().subplots(), **keywords).lines[0].get_ydata()


def curve(x=X, **keywords):
    return plot.curve(x, ax=Figure().subplots(), **keywords).lines[0].get_ydata()


def families(k, eps, dim):
    return len(datasets.lower_bound_instance(k, eps, dim).labels.unique())


def under_a_limit_of_8(size):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sampling, "MOST_ROWS_TIMES_PICKS", 8)
        module = torch_hypcore.HyperbolicStratifiedSample(size=size)
        return len(module(X, scores=[1, 2, 3, 4]))


def read_without_float64(x):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(precision, "DEVICES_WITHOUT_FLOAT64", {"cpu"})
        return read_rows(Table(x, ".npy"), slice(None), x.device)


def far_out(dtype, depth, coordinates="ball"):
    x = place(torch.tensor([0, 1, 3, depth], dtype=dtype), AXIS.to(dtype), coordinates)
    return {"x": x, "coordinates": coordinates}


ARGUMENTS = [
    Cure("pass one of ('ball'", lambda: pick(coordinates="disc"), lambda: pick(coordinates="ball")),
    Cure("a float; pass an int", lambda: pick(size=3.0), lambda: pick(size=3)),
    Cure("number; pass an int", lambda: pick(size=torch.tensor(3.0)), lambda: pick(size=3)),
    Cure("pass 2 or more", lambda: pick(k=1, max_size=1), lambda: pick(k=1, max_size=2), PROVED),
    Cure("pass a float", lambda: pick(ratio="0.75"), lambda: pick(ratio=0.75)),
    Cure("above 0 and at most 1", lambda: pick(ratio=75), lambda: pick(ratio=0.75)),
    Cure("pass integers", lambda: called(batch=0.0 * DEPTHS), lambda: called(batch=[0] * 4)),
    Cure(
        "the places where it is True",
        lambda: called(initial=SHOWN),
        lambda: called(initial=SHOWN.nonzero()[:, 0]),
        [1],
    ),
    Cure("pass a flat list", lambda: certify(X, [[0]], 1), lambda: certify(X, range(4), 1), 0),
    Cure("indices in [0, 4)", lambda: called(initial=[-1]), lambda: called(initial=[3]), [0, 2, 1]),
    Cure("in shape (4,)", lambda: called(mask=SHOWN[:3]), lambda: called(mask=SHOWN)),
    Cure("pass bools", lambda: called(mask=SHOWN.long()), lambda: called(mask=SHOWN)),
    Cure(
        "pass torch.Generator().manual_seed(",
        lambda: called(generator=0, start=3),
        lambda: called(generator=torch.Generator().manual_seed(0), start=3),
    ),
    Cure(
        "pass real numbers", lambda: served(scores=list("abcd")), lambda: served(scores=DEPTHS), 4
    ),
    Cure("pass real numbers", lambda: served(scores=1j * DEPTHS), lambda: served(scores=DEPTHS), 4),
    Cure("finite, and 0 or", lambda: served(scores=-DEPTHS), lambda: served(scores=DEPTHS), 4),
]

ROWS = [
    Cure("pass a tensor, an array, a table", lambda: pick(iter(X)), lambda: pick(list(X))),
    Cure("vectors of one length", lambda: pick([*X.tolist(), [0.5]]), lambda: pick(X.tolist())),
    Cure(
        "pass numpy.asarray(x)",
        lambda: pick(pd.DataFrame(X, columns=["x", "x"])),
        lambda: pick(np.asarray(pd.DataFrame(X, columns=["x", "x"]))),
    ),
    Cure(
        "pass only the columns of coordinates, or only the column of vectors",
        lambda: pick(TABLE),
        [lambda: pick(TABLE[["x", "y"]]), lambda: pick(TABLE["vector"])],
    ),
    Cure(
        "pass a name for every row",
        lambda: called(batch=["a", None, "a", "a"]),
        lambda: called(batch=["a"] * 4),
    ),
    Cure(
        "x.float()",
        lambda: pick(POLAR.long(), coordinates="polar"),
        lambda: pick(POLAR.long().float(), coordinates="polar"),
    ),
    Cure(
        "numpy.asarray(x, float)",
        lambda: pick(POLAR.numpy().astype(int), coordinates="polar"),
        lambda: pick(np.asarray(POLAR.numpy().astype(int), float), coordinates="polar"),
    ),
    Cure(
        "x.filled(numpy.nan), and hide or drop those rows",
        lambda: pick(NUMPY_MASKED),
        [
            lambda: called(NUMPY_MASKED.filled(np.nan), mask=~NUMPY_MASKED.mask.any(1)),
            lambda: pick(NUMPY_MASKED.filled(np.nan)[:4]),
        ],
    ),
    Cure(
        "x.manifold.expmap(x)",
        lambda: pick(TANGENTS),
        lambda: pick(TANGENTS.manifold.expmap(TANGENTS)),
    ),
    Cure(
        "save them as float32",
        lambda: read_without_float64(X),
        lambda: pick(read_without_float64(X.float())),
    ),
    Cure("a dense tensor", lambda: pick(X.to_sparse()), lambda: pick(X.to_sparse().to_dense())),
    Cure("in shape [n, D] or [B, n, D]", lambda: pick(X[:, 0]), lambda: pick(X[:, 0, None])),
    Cure("in shape [n, D]", lambda: kcenter(SETS, 1), lambda: kcenter(X, 1).radius, 3.5),
    Cure(
        "with 2 or more columns",
        lambda: pick(POLAR[:, :1], coordinates="polar"),
        lambda: pick(POLAR[:, :2], coordinates="polar"),
    ),
    Cure(
        "drop such rows, or pass on_invalid='clip'",
        lambda: pick(WITH_NAN),
        [lambda: pick(WITH_NAN[:4]), lambda: quietly(pick, WITH_NAN, on_invalid="clip")],
    ),
    Cure(
        "put time first",
        lambda: pick(SHEET.roll(-1, 1), coordinates="hyperboloid"),
        lambda: pick(SHEET, coordinates="hyperboloid"),
    ),
    Cure(
        "inside the ball, so pass coordinates='ball'",
        lambda: pick(X[1:], coordinates="hyperboloid"),
        lambda: pick(X[1:], coordinates="ball"),
        [2, 0, 1],
    ),
    Cure(
        "pass coordinates='hyperboloid-space' if it is left out",
        lambda: pick(SHEET[:, 1:], manifold=geoopt.Lorentz()),
        lambda: pick(SHEET[:, 1:], manifold=geoopt.Lorentz(), coordinates="hyperboloid-space"),
    ),
    Cure(
        "put the distance from the origin first",
        lambda: pick(torch.stack([-AXIS[0].expand(4), DEPTHS], 1), coordinates="polar"),
        lambda: pick(torch.stack([DEPTHS, -AXIS[0].expand(4)], 1), coordinates="polar"),
    ),
    Cure(
        "give every row off the origin a direction",
        lambda: pick(POLAR * torch.tensor([1, 0, 0]), coordinates="polar"),
        lambda: pick(POLAR, coordinates="polar"),
    ),
    Cure(
        "check c and coordinates",
        lambda: pick(100 * POLAR, coordinates="polar"),
        lambda: pick(100 * POLAR, coordinates="polar", c=1e-4),
    ),
    Cure(
        "the rows lie on a hyperboloid, so pass coordinates='hyperboloid'",
        lambda: pick(SHEET),
        [
            lambda: pick(SHEET, coordinates="hyperboloid"),
            lambda: pick(SHEET, manifold=geoopt.Lorentz()),
        ],
    ),
    Cure("pass the c and coordinates that", lambda: pick(2 * X), lambda: pick(2 * X, c=0.25)),
    Cure(
        "were made in, or pass on_invalid='clip'",
        lambda: pick(torch.cat([X, 1e200 * X[3:]])),
        lambda: quietly(pick, torch.cat([X, 1e200 * X[3:]]), on_invalid="clip")[1:],
        PICKS[1:],
    ),
    Cure(
        "map to the ball in a wider dtype",
        lambda: pick(**far_out(torch.float32, 20)),
        lambda: pick(**far_out(torch.float64, 20)),
    ),
    Cure(
        "make the rows in coordinates='hyperboloid'",
        lambda: pick(**far_out(torch.float64, 50)),
        lambda: pick(**far_out(torch.float64, 50, "hyperboloid")),
    ),
]

SPACES = [
    Cure(
        "both name the space; pass only one",
        lambda: pick(manifold=BALL, c=1.0),
        [lambda: pick(manifold=BALL), lambda: pick(c=1.0)],
    ),
    Cure(
        "leave coordinates out",
        lambda: pick(manifold=BALL, coordinates="hyperboloid"),
        lambda: pick(manifold=BALL),
    ),
    Cure(
        "pass c instead of manifold",
        lambda: pick(SHEET, manifold=BALL, coordinates="hyperboloid"),
        lambda: pick(SHEET, c=1.0, coordinates="hyperboloid"),
    ),
    Cure(
        "pass a c from 1e-100 to 1e+100, or a manifold of negative curvature",
        lambda: pick(c=-1.0),
        [lambda: pick(c=1.0), lambda: pick(manifold=geoopt.Stereographic(-1.0))],
    ),
    Cure(
        "a positive, finite one", lambda: pick(manifold=scaled(0)), lambda: pick(manifold=scaled(2))
    ),
    *(
        Cure(
            "pass geoopt's PoincareBall, Lorentz, Stereographic with k < 0, or Scaled over one, or "
            "hypll's PoincareBall",
            lambda flat=flat: pick(manifold=flat),
            [lambda: pick(manifold=geoopt.PoincareBall()), lambda: pick(manifold=BALL)],
        )
        for flat in (geoopt.Euclidean(), Euclidean())
    ),
    Cure("pass one number", lambda: pick(c=torch.ones(2)), lambda: pick(c=torch.ones(1))),
    Cure(
        "pass a float, a tensor, or a function",
        lambda: pick(c="1"),
        [lambda: pick(c=1.0), lambda: pick(c=torch.ones(())), lambda: pick(c=lambda: 1.0)],
    ),
]

MODES = [
    Cure("pass k (with eps) for", make, lambda: pick(k=1, eps=0.1), PROVED),
    Cure("or size or ratio for", make, [lambda: pick(size=3), lambda: pick(ratio=0.75)]),
    Cure("pass size or ratio", HyperbolicRepresentatives, served, 4),
    Cure(
        "both set the budget; pass only one",
        lambda: pick(size=3, ratio=0.75),
        [lambda: pick(size=3), lambda: pick(ratio=0.75)],
    ),
    Cure("leave it out", lambda: pick(k=1, method="paper", outliers=1), lambda: pick(k=1), PROVED),
    Cure(
        "pass k and eps alone",
        lambda: pick(k=1, size=2, outliers=1),
        lambda: pick(k=1, eps=0.1, outliers=1).sort().values,
        [0, 1, 2, 3],
    ),
    Cure(
        "pass 3 or more",
        lambda: pick(k=1, max_size=2, outliers=1),
        lambda: pick(X[:3], k=1, max_size=3, outliers=1).sort().values,
        [0, 1, 2],
    ),
    Cure(
        "or a budget alone",
        lambda: pick(k=1, size=2, outliers=1),
        lambda: pick(line(*range(-5, 5), 20), size=2, outliers=1),
        [0, 9],
    ),
    Cure(
        "a whole number of rows, or a share below 1",
        lambda: pick(outliers=1.0),
        [lambda z=z: pick(line(*range(-5, 5), 20), size=2, outliers=z) for z in (1, 0.05)],
        [0, 9],
    ),
    Cure("leave it out", lambda: pick(k=1, eps=0.1, pool=2), lambda: pick(k=1, eps=0.1), PROVED),
    Cure(
        "pass size or ratio in place of eps and max_size",
        lambda: pick(k=1, eps=0.1, pool=2),
        lambda: pick(k=1, size=3, pool=2),
    ),
    Cure("a multiple of size, 1 or more", lambda: pick(pool=0.5), lambda: pick(pool=2)),
    Cure("leave out eps", lambda: pick(size=3, eps=0.1), lambda: pick(size=3)),
    Cure(
        "pass k, eps and max_size in place of a budget",
        lambda: pick(size=3, eps=0.1),
        lambda: pick(k=1, eps=0.1, max_size=3),
        PROVED,
    ),
    Cure(
        "make the module with a size, in place of eps and max_size",
        lambda: pick(k=1, eps=0.1, call={"size": 3}),
        lambda: pick(k=1, size=1, call={"size": 3}),
    ),
    Cure(
        "from 0 to 1", lambda: pick(ratio=[50, 0]), lambda: pick(SETS, ratio=[0.5, 0]), [[1], [-1]]
    ),
    Cure(
        "for their product; pass fewer",
        lambda: under_a_limit_of_8(3),
        lambda: under_a_limit_of_8(2),
        2,
    ),
]

BATCHES = [
    Cure(
        "pass [n, D]",
        lambda: called(SETS, batch=GROUPS),
        lambda: called(SETS.flatten(0, 1), batch=GROUPS),
        [1, 0, 3, 2],
    ),
    Cure(
        "hide such rows with mask=batch >= 0",
        lambda: called(batch=SHOWN.long() - 1),
        lambda: called(batch=SHOWN.long() - 1, mask=SHOWN.long() - 1 >= 0),
    ),
    Cure(
        "give it a group, or leave it out of initial",
        lambda: called(batch=[0, -1, 0, 0], mask=SHOWN, initial=[1]),
        [
            lambda: called(batch=[0, 1, 0, 0], mask=SHOWN, initial=[1]),
            lambda: called(batch=[0, -1, 0, 0], mask=SHOWN, initial=[]),
        ],
    ),
    Cure(
        "pass torch.as_tensor(batch).unique(return_inverse=True)[1]",
        lambda: make(size=3).select(X, batch=[2**40] * 4),
        lambda: (
            make(size=3)
            .select(X, batch=torch.as_tensor([2**40] * 4).unique(return_inverse=True)[1])
            .indices
        ),
    ),
    *(
        Cure(
            advice,
            lambda x=x, name=name, call=call: pick(x, **{name: [1]}, call=call),
            [lambda x=x, call=call, b=b: pick(x, **b, call=call).flatten() for b in budgets],
            right,
        )
        for advice, x, call, right in [
            ("pass one number, or one for each set", SETS, {}, [1, 1]),
            ("pass one number, or one for each id", X, {"batch": GROUPS}, [1, 3]),
        ]
        for name, value in [("size", 1), ("ratio", 0.5)]
        for budgets in [[{name: value}, {name: [value, value]}]]
    ),
    Cure("one set; pass one number", lambda: together(make(size=[3])), together),
    Cure(
        "one set; pass one number",
        lambda: together(make(ratio=[0.75])),
        lambda: together(make(ratio=0.75)),
    ),
    Cure("pass only one of them", lambda: called(start=3, initial=[1]), lambda: called(start=3)),
    Cure("pass a row", lambda: called(start=4), lambda: called(start=3)),
    Cure(
        "pass one row, or one for each set",
        lambda: called(SETS, start=[0, 0, 0]),
        [lambda: called(SETS, start=0), lambda: called(SETS, start=[0, 0])],
        [[0, 1], [0, 1]],
    ),
    Cure(
        "pass shape [2, s]",
        lambda: called(SETS, initial=[[0]]),
        lambda: called(SETS, initial=[[0], [1]]),
        [[1, -1], [0, -1]],
    ),
    Cure(
        "a place that every group has, or a list with one row of x for each group",
        lambda: called(batch=GROUPS, start=2),
        [lambda: called(batch=GROUPS, start=0), lambda: called(batch=GROUPS, start=[0, 2])],
        [0, 1, 2, 3],
    ),
    Cure(
        "pass one at most",
        lambda: called(batch=GROUPS, start=[0, 1]),
        lambda: called(batch=GROUPS, start=[0]),
        [0, 1, 3, 2],
    ),
    Cure(
        "an unmasked row", lambda: called(mask=SHOWN, start=1), lambda: called(mask=SHOWN, start=3)
    ),
]

STREAMS_AND_RANKS = [
    Cure("pass k (with eps and max_size)", CoresetStream, lambda: held(X, k=1, max_size=3), [0, 3]),
    Cure("or size for", CoresetStream, lambda: held(X, size=4), [0, 1, 2, 3]),
    Cure(
        "the same coordinates", lambda: held(X, X[:, :1]), lambda: held(X[:2], X[2:]), [0, 1, 2, 3]
    ),
    Cure(
        "fix them or start a new stream",
        lambda: held(on_ball(1.0), on_ball(0.5)),
        [lambda: held(on_ball(1.0), on_ball(0.5), size=8, c=1.0)[:4], lambda: held(on_ball(0.5))],
        [0, 1, 2, 3],
    ),
    Cure("what its state_dict() returned", lambda: resumed(format=None), resumed, X[:, 0]),
    Cure("pass it whole", lambda: resumed(seen=...), resumed, X[:, 0]),
    Cure("with the settings of the state", lambda: resumed({"size": 5}), resumed, X[:, 0]),
    Cure("as it was saved", lambda: resumed(space={}), resumed, X[:, 0]),
    *(
        Cure("as it was saved", lambda change=change: resumed(**change), resumed, X[:, 0])
        for change in (
            {"indices": DEPTHS},
            {"seen": 3},
            {"rows": 2 * X},
            {"waiting": 1},
            {"space": {"c": 0.0, "scale": 1.0, "coordinates": "ball"}},
        )
    ),
    Cure(
        "as it was saved",
        lambda: resumed(figures=dict.fromkeys(("radii", "reach", "extent"), -DEPTHS)),
        resumed,
        X[:, 0],
    ),
    Cure(
        "leave it out",
        lambda: from_disk(make(size=2, pool=2), X),
        lambda: from_disk(make(size=2), X),
        [3, 0],
    ),
    Cure(
        "leave it out",
        lambda: from_disk(make(size=2), X, generator=torch.Generator()),
        lambda: from_disk(make(size=2), X),
        [3, 0],
    ),
    Cure(
        "pass k and eps, with max_size in place of the budget",
        lambda: from_disk(make(k=1, size=3), X),
        lambda: held(X, k=1, eps=0.1, max_size=3),
        [0, 3],
    ),
    Cure(
        "pass method='adaptive'",
        lambda: from_disk(make(k=1, method="paper"), X),
        lambda: held(X, k=1),
        [0, 3],
    ),
    Cure(
        "pass method='adaptive'",
        lambda: together(make(k=1, method="paper")),
        lambda: together(make(k=1, method="adaptive")),
        PROVED,
    ),
    Cure("pass a HyperbolicKCenterCoreset", lambda: together(pick), together),
    Cure("leave them out", lambda: together(scores=DEPTHS), together),
    Cure("each of the 4 rows", lambda: together(ids=[0]), lambda: together(ids=range(4))),
    Cure("are distinct", lambda: together(ids=[0, 1, 2, 0]), lambda: together(ids=range(4))),
    Cure("ids from 0 up", lambda: together(ids=range(-1, 3)), lambda: together(ids=range(4))),
]

FUNCTIONS = [
    Cure(
        "at least one centre", lambda: assign(X, X[:0]), lambda: assign(X, X[:1]).distances, DEPTHS
    ),
    Cure(
        "at least one finite centre",
        lambda: quietly(assign, X, WITH_NAN[4:], on_invalid="clip"),
        lambda: quietly(assign, X, WITH_NAN[3:], on_invalid="clip").distances,
        7 - DEPTHS,
    ),
    Cure("the same coordinates", lambda: assign(X, SHEET), lambda: assign(X, X).labels, range(4)),
    Cure(
        "pass centers.to(x.device)",
        lambda: assign(X.to("cuda" if torch.cuda.is_available() else "meta"), X),
        lambda: (
            assign(x := X.to("cuda" if torch.cuda.is_available() else "cpu"), X.to(x.device)).labels
        ),
        range(4),
    ),
    Cure("at least one", lambda: enclosing_ball(X[:0]), lambda: enclosing_ball(X).radius, 3.5),
    Cure(
        "the space by keyword",
        lambda: kcenter(X, 1, BALL),
        lambda: kcenter(X, 1, manifold=BALL).radius,
        3.5,
    ),
    Cure(
        "1 or more columns",
        lambda: cap_certificate(X[:, :0], 4, 1),
        lambda: cap_certificate(X, 4, 1),
        range(4),
    ),
    Cure(
        "finite rows only",
        lambda: cap_certificate(WITH_NAN, 4, 1),
        lambda: cap_certificate(X, 4, 1),
        range(4),
    ),
    Cure("pass 0.0159 or less", lambda: families(2, 0.1, 2), lambda: families(2, 0.0159, 2), 2),
    Cure("a dim of 2 or more", lambda: families(5, 0.01, 1), lambda: families(5, 0.01, 2), 5),
    Cure("pass a smaller k", lambda: families(5, 0.01, 1), lambda: families(4, 0.01, 1), 4),
    Cure("a larger eps", lambda: families(4, 1e-9, 1), lambda: families(4, 0.01, 1), 4),
    Cure(
        "a larger eps, or a smaller k or dim",
        lambda: families(2, 1e-5, 9),
        lambda: families(2, 1e-5, 2),
        2,
    ),
    Cure(
        "drop such rows",
        lambda: geometry.distance(WITH_NAN, X[0]),
        lambda: geometry.distance(X, X[0]),
        DEPTHS,
    ),
    Cure(
        "pass [..., n, D] and [..., m, D]",
        lambda: geometry.pairwise_distance(X[0], X),
        lambda: geometry.pairwise_distance(X[:1], X)[0],
        DEPTHS,
    ),
    Cure(
        "give one of them axes of size 1",
        lambda: geometry.distance(X[:2], X),
        lambda: geometry.distance(X[:2, None], X)[0],
        DEPTHS,
    ),
    Cure(
        "pass 1 or less",
        lambda: geometry.distance(X[0], X, dim=2),
        lambda: geometry.distance(X[0], X, dim=1),
        DEPTHS,
    ),
    Cure(
        "give it axes of size 1",
        lambda: geometry.distance(X[0], X.T, dim=0),
        lambda: geometry.distance(X[0, :, None], X.T, dim=0),
        DEPTHS,
    ),
    Cure(
        "transpose them to agree",
        lambda: geometry.distance(ManifoldTensor(X[:1], BALL), SIDEWAYS),
        lambda: geometry.distance(ManifoldTensor(X[:1], BALL), SIDEWAYS.transpose(0, 1)),
        DEPTHS,
    ),
    Cure(
        "leave dim out beside a hypll tensor",
        lambda: geometry.distance(X[:1].T, SIDEWAYS, dim=1),
        lambda: geometry.distance(X[:1].T, SIDEWAYS),
        DEPTHS,
    ),
]

PLOTS = [
    Cure("pass one for each", lambda: caption(weights=[1, 1]), lambda: caption(weights=[1]), True),
    Cure(
        "finite weights, 0 or more",
        lambda: caption(weights=[-1]),
        lambda: caption(weights=[0]),
        True,
    ),
    Cure(
        "a max_size above k",
        lambda: curve(k=2, max_size=2),
        lambda: curve(k=2, max_size=3),
        [7, 3, 1],
    ),
    Cure("pass at least one", lambda: curve(X[:0]), lambda: curve(X[:1]), [0]),
    Cure("pass a str", lambda: caption(title=1), lambda: caption(title="1"), True),
    Cure("one plain matplotlib Axes", lambda: caption(ax=Figure().subplots(2)), caption, True),
    Cure(
        "0 or more, or None", lambda: caption(radius=-1), [lambda: caption(radius=0), caption], True
    ),
    Cure("pass one for each", lambda: caption(labels=[0]), lambda: caption(labels=GROUPS), True),
]


def in_groups(batch, center_batch):
    return assign(X, X, batch=batch, center_batch=center_batch).labels


MEAN = line(2.75)[0]
CLUSTERS = [
    Cure(
        "pass at least one",
        lambda: frechet_mean(X, sample_weight=[0] * 4),
        lambda: frechet_mean(X, sample_weight=[0, 1, 0, 0]),
        X[1],
    ),
    Cure(
        "return_inverse",
        lambda: frechet_mean(X, batch=[-1] * 4),
        lambda: frechet_mean(X, batch=torch.tensor([-1] * 4).unique(return_inverse=True)[1])[0],
        MEAN,
    ),
    Cure(
        "pass batch, or leave it out",
        lambda: frechet_mean(X, n_groups=1),
        [lambda: frechet_mean(X, batch=[0] * 4, n_groups=1)[0], lambda: frechet_mean(X)],
        MEAN,
    ),
    Cure(
        "both with as many sets",
        lambda: assign(SETS, X),
        [lambda: assign(X, X).counts, lambda: assign(SETS, SETS).counts.flatten()],
        [1] * 4,
    ),
    Cure("pass both", lambda: in_groups(GROUPS, None), lambda: in_groups(GROUPS, GROUPS), range(4)),
    Cure(
        "names in both, or ids",
        lambda: in_groups([*"aabb"], GROUPS),
        [lambda: in_groups([*"aabb"], [*"aabb"]), lambda: in_groups(GROUPS, GROUPS)],
        range(4),
    ),
    Cure("leave k out", lambda: kmeans(X, 2, init=X), lambda: kmeans(X, init=X).centers, X),
    Cure(
        "pass it, or leave them out",
        lambda: kmeans(X, 4, center_mask=SHOWN),
        [lambda: kmeans(X, init=X, center_mask=SHOWN).inertia, lambda: kmeans(X, 3).inertia],
        0.5,
    ),
    Cure("pass the numbers of centres", lambda: elbow([]), lambda: elbow([4]), [0]),
    Cure(
        "pass objective='kcenter'",
        lambda: elbow([1], outliers=1),
        lambda: elbow([1], outliers=1, objective="kcenter"),
        [1.5],
    ),
]

CURES = [
    *CLUSTERS,
    *ARGUMENTS,
    *ROWS,
    *SPACES,
    *MODES,
    *BATCHES,
    *STREAMS_AND_RANKS,
    *FUNCTIONS,
    *PLOTS,
    Cure("pass a smaller one, or fewer", lambda: nearest(k=10**15), nearest, NEAREST),
    Cure("leave it out", lambda: nearest(query_mask=SHOWN), nearest, NEAREST),
    Cure(
        "both with as many sets", lambda: nearest(SETS, X), lambda: nearest(SETS, SETS), [0, 1] * 2
    ),
    Cure(
        "has a batch; pass both",
        lambda: nearest(X, X, batch=GROUPS),
        lambda: nearest(X, X, batch=GROUPS, query_batch=GROUPS),
        [0, 1, 2, 3],
    ),
    Cure(
        "map both into one space",
        lambda: nearest(SIDEWAYS, geoopt.ManifoldTensor(X / 2, manifold=geoopt.PoincareBall(4.0))),
        lambda: nearest(SIDEWAYS, geoopt.ManifoldTensor(X, manifold=geoopt.PoincareBall())),
        [0, 1, 2, 3],
    ),
    Cure(
        "pass ids, text or bytes in both",
        lambda: nearest(X, X, batch=GROUPS, query_batch=list("aabb")),
        lambda: nearest(X, X, batch=list("aabb"), query_batch=list("aabb")),
        [0, 1, 2, 3],
    ),
    Cure(
        "pass a smaller radius, or max_neighbors=1 or less",
        lambda: joined_in_little_memory(radius=9),
        [
            lambda: joined_in_little_memory(radius=1.5),
            lambda: joined_in_little_memory(radius=9, max_neighbors=1),
        ],
        [1, 0],
    ),
    Cure(
        "is no distance; pass 0 or more",
        lambda: deduplicate(X, radius=math.nan),
        lambda: deduplicate(X, radius=0).indices,
        [0, 1, 2, 3],
    ),
    Cure(
        "leave one of them out",
        lambda: deduplicate(X, radius=1.5, against=X[:1], scores=DEPTHS),
        lambda: deduplicate(X, radius=1.5, against=X[:1]).indices,
        [2, 3],
    ),
    Cure(
        "pass those as strings, or as int64 with -1 for a gap",
        lambda: label_agreement(X, [2**60, 2**60 + 1, None, None]),
        lambda: label_agreement(X, [2**60, 2**60 + 1, -1, -1]),
        [1, 1, 1, 1],
    ),
    Cure(
        "pass labels of one kind",
        lambda: label_agreement(X, ["a", "a", 1, 1]),
        lambda: label_agreement(X, ["a", "a", "1", "1"]),
        [1, 1, 1, 1],
    ),
    Cure(
        "pass each row's class, as an int or a name",
        lambda: label_agreement(X, [0.1, 0.2, 0.8, 0.9]),
        lambda: label_agreement(X, [0, 0, 1, 1]),
        [1, 1, 1, 1],
    ),
]


@pytest.mark.parametrize("cure", CURES, ids=lambda cure: cure.advice[:40])
def test_the_advice_of_an_error_works(cure):
    with pytest.raises((TypeError, ValueError), match=re.escape(cure.advice)):
        cure.wrong()
    for cured in cure.cured if isinstance(cure.cured, list) else [cure.cured]:
        found, right = (torch.as_tensor(value).cpu().double() for value in (cured(), cure.right))
        torch.testing.assert_close(found, right)


@pytest.mark.parametrize("x", [WITH_NAN, 2 * X, 1.002 * X], ids=["NaN", "outside", "just outside"])
def test_geometry_does_not_advise_a_keyword_that_it_lacks(x):
    with pytest.raises(ValueError, match="invalid") as refusal:
        geometry.logmap0(x)
    assert "on_invalid" not in str(refusal.value)


def test_the_advice_of_the_warning_of_invalid_rows_works():
    with pytest.warns(UserWarning, match="pass on_invalid='raise' to see the first"):
        make(size=3, on_invalid="clip").select(WITH_NAN)
    with pytest.raises(ValueError, match="row 4 of x is not finite"):
        make(size=3, on_invalid="raise").select(WITH_NAN)


def test_the_advice_of_the_warning_of_max_size_works():
    x = cloud(300, 2, 3.0)
    with pytest.warns(UserWarning, match="raise max_size or eps"):
        reached = make(k=2, eps=0.02, max_size=20).select(x).eps.item()
    assert make(k=2, eps=0.02, max_size=300).select(x).eps <= 0.02
    assert make(k=2, eps=1.5 * reached, max_size=20).select(x).eps <= 1.5 * reached
    # No eps of 1 or more can be asked for.
    with pytest.warns(UserWarning, match="raise max_size$"):
        assert make(k=4, max_size=5).select(cloud(300, 8, 0.1, inner=0.1)).eps >= 1


def test_the_advice_of_errors_on_two_ranks_works(tmp_path):
    for outcomes in two_ranks.launch(rank_cures.run, tmp_path):
        for name, (advice, _, cures, right) in rank_cures.CASES.items():
            message, results = outcomes[name]
            assert advice in message
            assert results == [right] * len(cures)


PACKAGE = Path(torch_hypcore.__file__).parent
ELSEWHERE = (
    "cli",
    "io",
    "ops",
    "training",
    "integrations",
    "_util/ranks",
    "_util/devices",
)
# Words of messages whose advice is about the installation, or is followed on two ranks above.
NOT_IN_THE_TABLE = ("upgrade torch_hypcore", "pip install", "on every rank")


def test_every_error_that_gives_advice_is_in_the_table():
    reached = set()
    for cure in CURES:
        with pytest.raises((TypeError, ValueError)) as caught:
            cure.wrong()
        frame = traceback.extract_tb(caught.tb)[-1]
        reached.add((frame.filename, frame.lineno))
    missing = []
    for path in PACKAGE.rglob("*.py"):
        if not str(path.relative_to(PACKAGE)).startswith(ELSEWHERE):
            for node in ast.walk(ast.parse(path.read_text())):
                text = ast.unparse(node) if isinstance(node, ast.Raise) else ""
                is_due = "; " in text and not any(words in text for words in NOT_IN_THE_TABLE)
                if is_due and (str(path), node.lineno) not in reached:
                    missing.append(f"{path.name}:{node.lineno}")
    assert missing == []
