"""Tables, columns and lists give what tensors give, in every call."""

import functools
import math
from decimal import Decimal

import datasets
import geoopt
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import torch
from matplotlib.figure import Figure

import torch_hypcore as th
from tests.support import fresh
from tests.support.points import cloud, seeded
from torch_hypcore import geometry, plot

X = cloud(30, 3)
ROWS, COLUMNS = X.numpy(), dict(zip("xyz", X.numpy().T.copy(), strict=True))
SCORES, GROUPS, MASK = X[:, 0].abs(), (2 - torch.arange(30)) % 3, torch.arange(30) % 7 > 0
NAMES = [["ant", "bee", "cat"][group] for group in GROUPS]
FARTHEST, TYPICAL = th.HyperbolicKCenterCoreset(size=4), th.HyperbolicRepresentatives(size=4)
SAMPLE = th.HyperbolicStratifiedSample(size=4)


def hugging_face(values):
    return datasets.Dataset.from_dict({"values": values})


def without_its_first_row(values):
    return pd.Series([values[0], *values]).iloc[1:]


POINTS = {
    "list": ROWS.tolist,
    "list of arrays": lambda: list(ROWS),
    "object array": lambda: ROWS.astype(object),
    "pandas table": lambda: pd.DataFrame(ROWS, index=range(30, 0, -1)),
    "pandas nullable": lambda: pd.DataFrame(COLUMNS).convert_dtypes(),
    "pandas vectors": lambda: without_its_first_row(list(ROWS)),
    "pandas lists": lambda: pd.DataFrame({"embedding": ROWS.tolist()}),
    "polars table": lambda: pl.DataFrame(COLUMNS),
    "polars arrays": lambda: pl.Series(ROWS),
    "polars lists": lambda: pl.Series(ROWS.tolist()),
    "arrow table": lambda: pa.table(COLUMNS),
    "arrow chunks": lambda: pa.chunked_array([ROWS[:9].tolist(), ROWS[9:].tolist()]),
    "arrow tensors": lambda: pa.FixedShapeTensorArray.from_numpy_ndarray(ROWS),
    "hugging face": lambda: hugging_face(ROWS)["values"],
    "hugging face table": lambda: datasets.Dataset.from_dict(COLUMNS),
}
PER_ROW = {
    "list": list,
    "pandas": without_its_first_row,
    "pandas nullable": lambda values: without_its_first_row(values).convert_dtypes(),
    "categorical": lambda values: pd.Series(values, dtype="category"),
    "polars": pl.Series,
    "arrow": pa.array,
    "hugging face": lambda values: hugging_face(values)["values"],
    "reversed": lambda values: np.array(values[::-1])[::-1],
    "big-endian": lambda values: (a := np.array(values)).astype(a.dtype.newbyteorder(">")),
}


def streamed(x):
    stream = th.CoresetStream(size=4)
    stream.update(x)
    return stream.rows


def recorded(rows, x, scores):
    sampler = th.CoresetSampler(SAMPLE, n=30)
    sampler.record(rows, embeddings=x, scores=scores)
    return sampler.indices


def assert_same(found, expected):
    torch.testing.assert_close(torch.as_tensor(found), torch.as_tensor(expected), rtol=0, atol=0)


@functools.cache
def of_tensors(call, argument):
    return call(argument)


ON_POINTS = [
    FARTHEST,
    streamed,
    lambda x: th.assign(X[:5], x).labels,
    lambda x: th.kmeans(x, 1).centers,
    lambda x: th.HyperbolicKCenter(1).fit(x).predict(x),
    lambda x: geometry.pairwise_distance(x, x),
    lambda x: th.distributed.select(TYPICAL, x).indices,
    lambda x: th.CoresetSampler(SAMPLE, x).indices,
    lambda x: th.CoresetSampler(FARTHEST, lambda: x).indices,
    lambda x: recorded(range(30), x, SCORES),
]


@pytest.mark.parametrize("form", POINTS)
def test_points(form):
    x = POINTS[form]()
    assert isinstance(FARTHEST(x), np.ndarray)
    for call in ON_POINTS:
        assert_same(call(x), of_tensors(call, X))


def colours(labels):
    ax = plot.coreset(X, [0], labels=labels, ax=Figure().subplots())
    return ax.collections[0].get_facecolors()


ON_COLUMNS = [
    lambda of: TYPICAL(
        X, scores=of(SCORES), mask=of(MASK), batch=of(GROUPS), initial=of(GROUPS[:1])
    ),
    lambda of: FARTHEST(X, batch=of(GROUPS), size=of(GROUPS[:3])),
    lambda of: th.frechet_mean(X, sample_weight=of(SCORES), batch=of(GROUPS)),
    lambda of: th.kmeans(X, 1, sample_weight=of(SCORES)).centers,
    lambda of: th.HyperbolicKMeans(1).fit(X).score(X, sample_weight=of(SCORES)),
    lambda of: th.certify(X, of(GROUPS[:3]), k=1),
    lambda of: th.distributed.select(TYPICAL, X, ids=of(torch.arange(5, 35))).indices,
    lambda of: SAMPLE(X, scores=of(SCORES), generator=seeded()),
    lambda of: recorded(of(torch.arange(30)), X, of(SCORES)),
    lambda of: (
        th.CoresetSampler(
            functools.partial(SAMPLE, mask=of(MASK), batch=of(GROUPS), size=of(GROUPS[:3])),
            X,
            scores=of(SCORES),
        ).indices
    ),
]


@pytest.mark.parametrize("form", PER_ROW)
def test_columns(form):
    for call in ON_COLUMNS:
        found = call(lambda values: PER_ROW[form](values.tolist()))
        assert_same(found, of_tensors(call, torch.clone))


@pytest.mark.parametrize("form", PER_ROW)
def test_named_groups_are_numbered_in_sorted_order(form):
    for call in (
        lambda batch: FARTHEST(X, batch=batch, size=[1, 2, 3]),
        lambda batch: th.frechet_mean(X, batch=batch),
        lambda batch: th.CoresetSampler(functools.partial(SAMPLE, batch=batch), n=30).indices,
    ):
        assert_same(call(PER_ROW[form](NAMES)), call(GROUPS))


def test_names_colour_a_plot():
    assert_same(colours(NAMES), colours(GROUPS))


def test_a_long_lazy_column_is_read_whole():
    x = cloud(5000, 2).float()
    data = hugging_face(x.numpy())
    for column in (data["values"], data.with_format("torch")["values"]):
        assert_same(np.float32(geometry.to_origin([0.0, 0.0], column)), x)


def test_a_list_of_tensors_keeps_its_gradients_and_its_manifold():
    ball = geoopt.PoincareBall(0.5)
    rows = [geoopt.ManifoldParameter(row, manifold=ball) for row in X]
    mean = th.frechet_mean(rows)
    torch.testing.assert_close(mean, th.frechet_mean(X, manifold=ball))
    mean.sum().backward()
    assert all(row.grad.any() for row in rows)


def test_whole_numbers_and_decimals_count_where_they_are_plainly_coordinates():
    assert geometry.distance([0, 0], [Decimal("0.5"), 0]) == pytest.approx(math.log(3))
    assert FARTHEST(pd.DataFrame({**COLUMNS, "w": 0})).tolist() == FARTHEST(X).tolist()


@pytest.mark.parametrize("form", ["list", "pandas", "polars", "arrow", "hugging face"])
def test_what_is_missing_keeps_its_place_or_is_named(form):
    def lacking(values):
        return PER_ROW[form]([None if row == 7 else value for row, value in enumerate(values)])

    assert_same(FARTHEST(lacking(ROWS.tolist()), mask=MASK), FARTHEST(X, mask=MASK))
    for words, x, keywords in [
        ("row 7 of x is not finite", lacking(ROWS.tolist()), {}),
        ("row 7 of scores", X, {"scores": lacking(SCORES.tolist())}),
        ("row 7 of batch", X, {"batch": lacking(NAMES)}),
        ("mask has dtype", X, {"mask": lacking(MASK.tolist())}),
        ("row 30 of x has shape", PER_ROW[form]([*ROWS.tolist(), [0.1, 0.2]]), {}),
    ]:
        with pytest.raises((TypeError, ValueError), match=words):
            TYPICAL(x, **keywords)


@pytest.mark.parametrize("table", [pd.DataFrame, pl.DataFrame, pa.table])
@pytest.mark.parametrize(
    "extra",
    [NAMES, GROUPS.tolist(), MASK.tolist(), ROWS.tolist()],
    ids=lambda v: type(v[0]).__name__,
)
def test_a_column_that_is_no_coordinate_is_named(table, extra):
    with pytest.raises(TypeError, match="the column 'extra' of x"):
        FARTHEST(table({**COLUMNS, "extra": extra}))


def test_no_optional_library_is_imported_and_scikit_learn_is_not_needed():
    code = """
import sys, geoopt, torch_hypcore as th
th.HyperbolicKCenterCoreset(size=1, manifold=geoopt.PoincareBall())([[0.5]], batch=["a"])
optional = {"pandas", "polars", "pyarrow", "datasets", "safetensors", "hypll", "sklearn"}
assert not optional & sys.modules.keys()
sys.modules["sklearn"] = None
assert not th.HyperbolicKMeans(2).fit_transform([[0.0], [0.5]]).min(1).any()
"""
    fresh.run(code)
