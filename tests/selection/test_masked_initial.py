"""A row in `initial` counts as picked even where `mask` hides it."""

import math

import pytest
import torch

from tests.support.adversary import worst_ratio
from tests.support.native import BACKENDS
from tests.support.pairs import every_pair
from tests.support.points import cloud, line, seeded
from torch_hypcore import HyperbolicKCenterCoreset, HyperbolicRepresentatives

ROWS = torch.arange(120)
MASK = ROWS % 4 > 0
MODULES = {
    "budget": lambda **o: HyperbolicKCenterCoreset(size=6, k=2, **o),
    "pool": lambda **o: HyperbolicKCenterCoreset(size=6, pool=2, **o),
    "outliers": lambda **o: HyperbolicKCenterCoreset(size=6, outliers=3, **o),
    "all rows": lambda **o: HyperbolicKCenterCoreset(size=200, **o),
    "guarantee": lambda **o: HyperbolicKCenterCoreset(k=2, eps=0.3, **o),
    "paper": lambda **o: HyperbolicKCenterCoreset(k=1, eps=0.5, method="paper", **o),
    "representatives": lambda **o: HyperbolicRepresentatives(size=6, **o),
}
LAYOUTS = pytest.mark.parametrize("layout", ["plain", "padded", "ragged"])
INITIAL = [0, 1, 8, 64]


def select(module, layout, x, mask, **arguments):
    """The layouts with two sets have rows 0 to 59 in the first."""
    if layout == "padded":
        columns = {name: column.view(2, 60) for name, column in arguments.items()}
        arguments = {**columns, "initial": [[0, 1, 8], [4, -1, -1]]}
        x, mask = x.view(2, 60, -1), mask.view(2, 60)
    else:
        arguments |= {"initial": INITIAL, "batch": ROWS // 60 if layout == "ragged" else None}
    found = module.select(x, mask=mask, generator=seeded(), **arguments)
    return found._asdict() if isinstance(found, tuple) else vars(found)


@pytest.fixture
def shown():
    return MASK.index_fill(0, torch.tensor(INITIAL), True)


@pytest.fixture
def x(shown):
    return cloud(120, 2).where(shown[:, None], math.nan)


def test_the_usual_round_of_active_learning(backend):
    module = HyperbolicKCenterCoreset(size=2, backend=backend)
    found = module.select(line(0, 1, 3, 7), initial=[0], mask=torch.arange(4) > 0)
    assert found.indices.tolist() == [3, 2]
    assert found.radii.tolist() == pytest.approx([7, 3])


@every_pair(name=list(MODULES), layout=["plain", "padded", "ragged"], backend=BACKENDS)
def test_it_is_as_if_the_initial_rows_were_unmasked(name, layout, x, shown, backend):
    module = MODULES[name](backend=backend)
    torch.testing.assert_close(select(module, layout, x, MASK), select(module, layout, x, shown))


@LAYOUTS
def test_the_score_of_a_masked_initial_row_may_hold_anything(layout, x, shown, backend):
    module = MODULES["representatives"](backend=backend)
    found = select(module, layout, x, MASK, scores=ROWS.double().where(MASK, math.nan))
    torch.testing.assert_close(found, select(module, layout, x, shown, scores=ROWS * MASK))


@LAYOUTS
@pytest.mark.parametrize("kind", [HyperbolicKCenterCoreset, HyperbolicRepresentatives])
def test_ratio_counts_the_unmasked_rows(kind, layout, x, backend):
    found = select(kind(ratio=0.2, backend=backend), layout, x, MASK)
    assert found["valid"].sum() == 18


@LAYOUTS
@pytest.mark.parametrize("name", ["budget", "guarantee", "representatives"])
def test_it_must_be_a_point(name, layout, x, backend):
    x[8] = math.nan
    with pytest.raises(ValueError, match=r"row (8|\[0, 8\]) of x is not finite.*\(1 of 120"):
        select(MODULES[name](backend=backend), layout, x, MASK)


def test_the_promise_is_about_the_unmasked_and_the_initial_rows(x, shown, backend):
    found = select(MODULES["guarantee"](backend=backend), "plain", x, MASK)
    kept = torch.cat([torch.tensor(INITIAL), found["indices"]])
    assert worst_ratio(x[shown], shown.cumsum(0)[kept] - 1, 2) <= 1 + found["eps"] <= 1.3


@pytest.mark.parametrize("name", ["budget", "pool", "guarantee", "representatives"])
def test_a_group_may_have_only_its_initial_row(name, backend):
    module, mask = MODULES[name](backend=backend), torch.tensor([False, True, False])
    assert module(line(0, 1, 3), initial=[2], mask=mask, batch=[0, 0, 1]).tolist() == [1]
