"""A batch must give what a loop over its sets gives."""

import math

import pytest
import torch

from tests.support.clipping import CLIPS
from tests.support.native import BACKENDS
from tests.support.pairs import every_pair
from tests.support.points import cloud, line, seeded
from torch_hypcore import HyperbolicKCenterCoreset, assign

pytestmark = pytest.mark.usefixtures("rough_eps")

LENGTHS = [40, 0, 1, 130, 3, 25]
IDS = torch.tensor([9, 4, 0, 2, 7, 5])
OPTIONS = [
    {"size": 20},
    {"size": 0},
    {"size": 10**18},
    {"ratio": 0.1},
    {"size": 12, "k": 2},
    {"k": 2, "eps": 0.3},
    {"k": 1, "eps": 0.5, "method": "paper"},
]
MODES = pytest.mark.parametrize("options", OPTIONS, ids=str)
WAYS = ["outermost", "start", "initial", "clip"]
PER_SET = ("eps", "lower_bound", "cover_radius")


def sets_of(coordinates="ball", spoiled=False):
    sets = [cloud(n, 3, 2.0 + n % 5, seed=n, coordinates=coordinates).float() for n in LENGTHS]
    for x in sets if spoiled else []:
        x[1:2], x[5:8] = math.nan, 1e30 * x[5:8].abs()
    return sets


def padded(sets):
    """Each set's rows at scattered places, with NaN between them."""
    x = torch.full((len(sets), 140, sets[0].shape[1]), math.nan)
    mask = torch.zeros(x.shape[:2], dtype=torch.bool)
    for b, rows in enumerate(sets):
        mask[b, torch.randperm(140, generator=seeded(b))[: len(rows)]] = True
        x[b, mask[b]] = rows
    return x, mask


def ragged(sets):
    batch = IDS.repeat_interleave(torch.tensor(LENGTHS))
    batch = batch[torch.randperm(len(batch), generator=seeded())]
    x = torch.empty(len(batch), sets[0].shape[1])
    for group, rows in zip(IDS, sets, strict=True):
        x[batch == group] = rows
    return x, batch


def assert_same(found, place, own, rows, expected):
    """`own` marks one set's picks in `found`, and `rows` lists where its rows lie."""
    assert found.indices[own].tolist() == rows[expected.indices].tolist()
    if expected.radii is not None:
        torch.testing.assert_close(found.radii[own], expected.radii, rtol=1e-6, atol=0)
    for name in PER_SET:
        value = getattr(found, name)
        torch.testing.assert_close(
            None if value is None else value[place], getattr(expected, name), rtol=1e-6, atol=0
        )


def begin(how, n):
    if how == "initial":
        return {"initial": list(range(n))[2:30:9]}
    return {"start": n // 2} if how == "start" and n else {}


@every_pair(options=OPTIONS, how=WAYS, backend=BACKENDS)
@CLIPS
def test_padded(options, how, backend):
    sets = sets_of(spoiled=how == "clip")
    on_invalid = "clip" if how == "clip" else "raise"
    module = HyperbolicKCenterCoreset(**options, on_invalid=on_invalid, backend=backend)
    (x, mask), arguments = padded(sets), {}
    rows = [own.nonzero()[:, 0] for own in mask]
    if how == "start":
        arguments["start"] = [int(own[len(own) // 2]) if len(own) else 0 for own in rows]
    if how == "initial":
        parts = [own[2:30:9] for own in rows]
        arguments["initial"] = torch.nn.utils.rnn.pad_sequence(parts, True, -1)
    found = module.select(x, mask=mask, **arguments)
    assert torch.equal(found.indices, module(x, mask=mask, **arguments))
    assert torch.equal(found.valid, found.indices != -1)
    assert (found.valid[:, :-1] >= found.valid[:, 1:]).all()
    for b, own in enumerate(sets):
        picks = found.valid & (torch.arange(len(sets)) == b)[:, None]
        assert_same(found, b, picks, rows[b], module.select(own, **begin(how, len(own))))


@every_pair(options=OPTIONS, how=WAYS, coordinates=["polar", "ball"], backend=BACKENDS[::-1])
@CLIPS
def test_ragged(options, how, coordinates, backend):
    sets = sets_of(coordinates, spoiled=how == "clip")
    on_invalid = "clip" if how == "clip" else "raise"
    module = HyperbolicKCenterCoreset(
        **options, coordinates=coordinates, on_invalid=on_invalid, backend=backend
    )
    (x, batch), arguments = ragged(sets), {}
    rows = [(batch == group).nonzero()[:, 0] for group in IDS]
    if how == "start":
        arguments["start"] = [int(own[len(own) // 2]) for own in rows if len(own)]
    if how == "initial":
        arguments["initial"] = torch.cat([own[2:30:9] for own in rows])
    found = module.select(x, batch=batch, **arguments)
    assert torch.equal(found.indices, module(x, batch=batch, **arguments))
    assert found.valid.all()
    assert (batch[found.indices].diff() >= 0).all()
    for group, index, own in zip(IDS, rows, sets, strict=True):
        expected = module.select(own, **begin(how, len(own)))
        assert_same(found, group, batch[found.indices] == group, index, expected)


@MODES
def test_a_mask_on_flat_rows_gives_no_padding(options, backend):
    module, sets = HyperbolicKCenterCoreset(**options, backend=backend), sets_of()
    for x, mask, own in zip(*padded(sets), sets, strict=True):
        rows, expected = mask.nonzero()[:, 0], module.select(own)
        assert_same(module.select(x, mask=mask), (), ..., rows, expected)
        labels = torch.where(mask, 3, -100)
        assert module(x, mask=mask, batch=labels).tolist() == rows[expected.indices].tolist()


def test_a_size_for_each_set(backend):
    sets, sizes = sets_of(), [5, 2, 4, 17, 0, 10**18]
    module = HyperbolicKCenterCoreset(size=1, backend=backend)
    (x, mask), (flat, batch) = padded(sets), ragged(sets)
    by_id = torch.zeros(12, dtype=torch.int64).index_copy(0, IDS, torch.tensor(sizes))
    side_by_side = module.select(x, mask=mask, size=sizes)
    mixed = HyperbolicKCenterCoreset(size=by_id, backend=backend).select(flat, batch=batch)
    for b, (own, size, group) in enumerate(zip(sets, sizes, IDS, strict=True)):
        expected = module.select(own, size=size)
        picks = side_by_side.valid & (torch.arange(len(sets)) == b)[:, None]
        assert_same(side_by_side, b, picks, mask[b].nonzero()[:, 0], expected)
        rows = (batch == group).nonzero()[:, 0]
        assert_same(mixed, group, batch[mixed.indices] == group, rows, expected)


def test_sets_shared_among_threads(native, two_threads):
    x = cloud(24 * 500, 16, 4).float().view(24, 500, 16)
    module = HyperbolicKCenterCoreset(size=100, backend=native)
    assert torch.equal(module(x), torch.stack([module(rows) for rows in x]))


def test_one_start_counts_within_every_set():
    x, module = line(0, 1, 3, 7, 2, 5), HyperbolicKCenterCoreset(size=1)
    assert module(x.view(2, 3, 2), start=1).tolist() == [[1], [1]]
    assert module(x, batch=[1, 0, 1, 0, 0, 1], start=torch.tensor(1)).tolist() == [3, 2]


@MODES
def test_batches_without_sets_or_rows(options, backend):
    module = HyperbolicKCenterCoreset(**options, backend=backend)
    assert module.select(torch.zeros(0, 5, 2), initial=[1]).indices.shape[0] == 0
    assert module.select(torch.zeros(3, 0, 2)).indices.shape == (3, 0)
    assert module.select(torch.zeros(0, 2), batch=[], initial=[]).indices.shape == (0,)


def test_the_budget_mode_traverses_a_batch_in_one_call():
    (x, mask), (flat, batch) = padded(sets_of()), ragged(sets_of())
    module = HyperbolicKCenterCoreset(ratio=0.2, pool=2)
    with torch.profiler.profile() as profile:
        module(x, mask=mask), module(flat, batch=batch)
    names = [event.name for event in profile.events() if "farthest_first" in event.name]
    assert names == ["hypcore::farthest_first", "hypcore::farthest_first_ragged"]


@pytest.mark.parametrize("options", [{"size": 6}, {"ratio": 0.1}], ids=str)
@pytest.mark.parametrize("layout", ["padded", "ragged"])
def test_each_set_has_a_pool_of_its_own_and_figures_for_all_its_rows(options, layout, backend):
    sets, module = sets_of(), HyperbolicKCenterCoreset(**options, pool=2.5, backend=backend)
    x, column = padded(sets) if layout == "padded" else ragged(sets)
    name = "mask" if layout == "padded" else "batch"
    found = module.select(x, generator=seeded(), **{name: column})
    lots = torch.rand(column.shape, generator=seeded(), dtype=torch.float64)
    for b, own in enumerate(sets):
        if layout == "padded":
            rows, place, own_lots = column[b].nonzero()[:, 0], b, lots[b, column[b]]
            picks = found.indices[b, found.valid[b]]
        else:
            rows, place = (column == IDS[b]).nonzero()[:, 0], IDS[b]
            own_lots = lots[column.sort().values == place]
            picks = found.indices[column[found.indices] == place]
        size = options.get("size") or math.ceil(len(own) / 10)
        pool = own_lots.argsort(descending=True)[: math.ceil(2.5 * size)]
        if len(own):
            expected = pool[HyperbolicKCenterCoreset(size=size)(own[pool], start=0)]
            assert picks.tolist() == rows[expected].tolist()
            cover = assign(own, own[expected]).distances.max().item()
            assert found.cover_radius[place].item() == pytest.approx(cover, rel=1e-6)
        else:
            assert (len(picks), found.cover_radius[place]) == (0, 0)


def test_huge_ids_cost_nothing_but_have_no_figures():
    x, module = line(0, 1, 3), HyperbolicKCenterCoreset(size=1)
    assert module(x, batch=[10**15, 0, 10**15]).tolist() == [1, 2]
    with pytest.raises(ValueError, match=r"batch holds 1000000000000000.*unique"):
        module.select(x, batch=[10**15, 0, 10**15])


FLAT, HIDDEN = line(0, 1, 3, 7), torch.tensor([True, False, True, True])
STACKED = FLAT.view(2, 2, 2)


@pytest.mark.parametrize(
    ("x", "arguments", "error", "message"),
    [
        (FLAT, {"mask": HIDDEN.long()}, TypeError, "mask has dtype torch.int64"),
        (FLAT, {"mask": HIDDEN[:3]}, ValueError, r"mask has shape \(3,\)"),
        (STACKED, {"batch": [0, 1]}, ValueError, "batch needs a flat x"),
        (FLAT, {"batch": [0, 1]}, ValueError, r"batch has shape \(2,\)"),
        (FLAT, {"batch": [0.0, 1, 1, 1]}, TypeError, "batch has dtype torch.float64"),
        (FLAT, {"batch": [0, 1, -1, 1]}, ValueError, "batch holds -1 at row 2"),
        (FLAT, {"batch": [0, 1, 2, 1], "size": [1, 1]}, ValueError, "2 entries.*id 2"),
        (STACKED, {"size": [1, 1, 1]}, ValueError, "3 entries for 2 sets"),
        (STACKED, {"size": [1, -1]}, ValueError, r"size\[1\]=-1"),
        (FLAT, {"start": 0, "initial": [1]}, ValueError, "start and initial"),
        (FLAT, {"start": 1, "mask": HIDDEN}, ValueError, "start names row 1, which mask hides"),
        (FLAT, {"start": torch.tensor(4)}, ValueError, "start holds 4"),
        (FLAT, {"start": [1, 2]}, ValueError, r"start has shape \(2,\)"),
        (STACKED, {"start": 1, "mask": HIDDEN.view(2, 2)}, ValueError, r"row \[0, 1\]"),
        (FLAT, {"start": 1, "batch": [0, 1, 1, 1]}, ValueError, "past the rows of group 0"),
        (FLAT, {"start": [1, 2], "batch": [0, 1, 1, 1]}, ValueError, "several rows of group 1"),
        (FLAT, {"initial": [4]}, ValueError, "initial holds 4"),
        (FLAT, {"initial": [-1]}, ValueError, "initial holds -1"),
        (FLAT, {"initial": HIDDEN}, TypeError, "initial has dtype torch.bool"),
        (FLAT, {"initial": [[0]]}, ValueError, "flat list"),
        (STACKED, {"initial": [[0]]}, ValueError, r"shape \[2, s\]"),
        (STACKED, {"initial": [[0], [-2]]}, ValueError, "initial holds -2"),
        (FLAT, {"start": [1], "mask": HIDDEN, "batch": [0] * 4}, ValueError, "names row 1"),
        (FLAT, {"generator": 0}, TypeError, "generator=0"),
        (STACKED * 2, {}, ValueError, r"row \[1, 0\] of x"),
        (FLAT * 2, {"batch": [1, 1, 1, 0]}, ValueError, "row 2 of x"),
    ],
)
def test_bad_arguments(x, arguments, error, message):
    with pytest.raises(error, match=message):
        HyperbolicKCenterCoreset(size=2)(x, **arguments)
