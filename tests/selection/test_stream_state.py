"""What a stream accepts, and what it remembers."""

import io
import math
import sys

import geoopt
import pytest
import torch

from tests.support.adversary import cover_radius
from tests.support.clipping import CLIPS
from tests.support.points import COORDINATES, cloud, line
from tests.support.promise import assert_promise
from tests.support.streams import arranged, fed, with_outside_rows
from torch_hypcore import CoresetStream, datasets

X = arranged(cloud(300, 3), "sorted")


@pytest.fixture(params=[{"k": 2, "eps": 0.2}, {"size": 8}], ids=["guarantee", "budget"])
def mode(request):
    return request.param


def as_bytes(state):
    torch.save(state, file := io.BytesIO())
    return file.getvalue()


def plain(value):
    if isinstance(value, dict):
        return {key: plain(entry) for key, entry in value.items()}
    return (value.dtype, value.tolist()) if isinstance(value, torch.Tensor) else value


def snapshot(stream):
    return plain({**stream.state_dict(), "result": stream.result()._asdict()})


def resumed_at_every_chunk(chunks, **options):
    stream = fed([], **options)
    for chunk in chunks:
        saved, stream = as_bytes(stream.state_dict()), fed([], **options)
        stream.load_state_dict(torch.load(io.BytesIO(saved), weights_only=True))
        stream.update(chunk)
    return stream


@pytest.mark.parametrize("coordinates", COORDINATES)
def test_a_saved_stream_resumes_to_the_same_result(mode, coordinates):
    chunks = arranged(cloud(300, 3, coordinates=coordinates, c=0.3), "sorted").split(41)
    options = {**mode, "coordinates": coordinates, "c": 0.3}
    assert snapshot(resumed_at_every_chunk(chunks, **options)) == snapshot(fed(chunks, **options))


@CLIPS
def test_clipped_rows_resume_where_they_were_put(mode):
    chunks, options = with_outside_rows((2.0, 9.0, 5.0))[0], {**mode, "on_invalid": "clip"}
    assert snapshot(resumed_at_every_chunk(chunks, **options)) == snapshot(fed(chunks, **options))


def test_the_state_holds_only_the_kept_rows(mode):
    assert len(as_bytes(fed([cloud(20_000, 3)], **mode).state_dict())) < 20_000


GUARANTEE_1 = {
    "format": "torch_hypcore.CoresetStream",
    "version": 1,
    "settings": {"k": 1, "eps": 0.25, "max_size": None, "on_invalid": "raise"},
    "space": {"c": 4.0, "scale": 1.0, "coordinates": "ball"},
    "seen": 10,
    "indices": torch.tensor([7, 2]),
    "rows": line(3, -1) / 2,
    "rims": None,
    "figures": {"eps": 0.25, "lower_bound": 1.99},
}
BUDGET_1 = {
    **GUARANTEE_1,
    "settings": {"size": 2, "on_invalid": "clip"},
    "rows": torch.tensor([[9.0, 0.0], [0.0, 0.0]], dtype=torch.float64),
    "rims": line(-3, 0) / 2,
    "figures": {
        "radii": torch.tensor([math.inf, 3.0], dtype=torch.float64),
        "reach": torch.tensor([0.5, 1.0], dtype=torch.float64),
        "extent": torch.tensor([3.5, 1.0], dtype=torch.float64),
    },
}


def test_version_1_of_the_guarantee_state_opens():
    stream = CoresetStream(k=1, eps=0.25, c=4.0)
    stream.load_state_dict(GUARANTEE_1)
    assert (stream.result().eps, stream.result().lower_bound) == (0.25, 0.995)
    stream.update(line(2.9, -5) / 2)
    assert stream.result().indices.tolist() == [7, 2, 11]


def test_version_1_of_the_budget_state_opens():
    stream = CoresetStream(size=2, c=4.0, on_invalid="clip")
    stream.load_state_dict(BUDGET_1)
    assert (stream.result().radii.tolist(), stream.result().cover_radius) == ([math.inf, 1.5], 0.5)
    stream.update(line(-9) / 2)
    assert stream.result().indices.tolist() == [10, 7]
    assert stream.result().radii[1].item() == pytest.approx(6)
    assert stream.result().cover_radius.item() == pytest.approx(2, rel=1e-4)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format": "other"}, "not that of a torch_hypcore.CoresetStream"),
        ({"version": 3}, "version 3.*upgrade"),
        ({"settings": {"size": 3, "on_invalid": "clip"}}, "saved with .*'size': 3"),
        ({"space": {**BUDGET_1["space"], "c": 1.0}}, "c is 4.0, but the earlier rows had c=1.0"),
        ({"space": None}, r"state\['space'\] is no dict"),
        ({"seen": -1}, "seen"),
        ({"indices": torch.tensor([1])}, r"state\['indices'\] needs int64 of shape \(2,\)"),
        ({"rims": line(1)}, r"state\['rims'\]"),
        ({"figures": GUARANTEE_1["figures"]}, r"state\['figures'\] is no dict with the keys"),
        ({"figures": {**BUDGET_1["figures"], "reach": -torch.ones(2)}}, "negative"),
    ],
)
def test_a_bad_state_changes_nothing(change, message):
    stream = fed([line(1, 2, 3) / 2], size=2, c=4.0, on_invalid="clip")
    before = snapshot(stream)
    with pytest.raises(ValueError, match=message):
        stream.load_state_dict({**BUDGET_1, **change})
    assert snapshot(stream) == before


@pytest.mark.parametrize(
    ("chunk", "error", "message"),
    [
        (X[:5].index_fill(0, torch.tensor(3), math.nan), ValueError, "row 3 of chunk is not fin"),
        (X[-5:] * 2, ValueError, "row 0 of chunk is not inside the ball"),
        (X[:5, :2], ValueError, "chunk has 2 columns and the earlier rows have 3"),
        (X[0], ValueError, r"chunk has shape \(3,\)"),
        (None, TypeError, "chunk is a NoneType"),
    ],
)
def test_a_rejected_chunk_changes_nothing(mode, chunk, error, message):
    stream = fed([X[:100]], **mode)
    before = snapshot(stream)
    with pytest.raises(error, match=message):
        stream.update(chunk)
    assert snapshot(stream) == before


def test_an_interrupt_at_any_call_changes_nothing(mode):
    stream = fed([X[:20]], **mode)
    before, interrupts = snapshot(stream), 0

    def interrupt(frame, event, _):
        nonlocal calls_left
        calls_left -= "torch_hypcore" in frame.f_code.co_filename
        if calls_left == 0:
            raise KeyboardInterrupt

    while True:
        calls_left, tracer = 1 + 7 * interrupts, sys.gettrace()
        sys.settrace(interrupt)
        try:
            stream.update(X[-20:])
            break
        except KeyboardInterrupt:
            interrupts += 1
        finally:
            sys.settrace(tracer)
        assert snapshot(stream) == before
    assert interrupts > 10
    assert snapshot(stream) == snapshot(fed([X[:20], X[-20:]], **mode))


def test_the_stream_shares_no_memory_with_its_caller(mode):
    stream, buffer = fed([], **mode), torch.empty(3, 3, dtype=X.dtype)
    for chunk in X[::10].split(3):
        stream.update(buffer.copy_(chunk))
        state = stream.state_dict()
        stream.load_state_dict(state)
        for tensor in (buffer, stream.rows, stream.result().indices, state["rows"]):
            tensor.zero_()
    assert snapshot(stream) == snapshot(fed(X[::10].split(3), **mode))


def test_chunks_may_change_dtype(mode):
    x = cloud(200, 2, 3.0)
    dtypes = (torch.bfloat16, torch.float16, torch.float64, torch.float32)
    chunks = [chunk.to(dtype) for chunk, dtype in zip(x.split(50), dtypes, strict=True)]
    stream, x = fed(chunks, **mode), torch.cat(chunks)
    coreset = stream.result()
    assert torch.equal(stream.rows, x[coreset.indices])
    if "k" in mode:
        assert_promise(x, coreset.indices, 2, coreset.eps)
    else:
        assert cover_radius(x, stream.rows) <= coreset.cover_radius


def test_a_change_of_curvature_is_an_error(mode):
    ball = geoopt.PoincareBall(learnable=True)
    stream = CoresetStream(**mode, manifold=ball)
    stream.update(X[:50].clone().requires_grad_())
    assert not stream.rows.requires_grad
    before = snapshot(stream)
    ball.isp_c.data -= 1e-3
    with pytest.raises(ValueError, match="a stream needs one curvature"):
        stream.update(X[50:])
    assert snapshot(stream) == before


def test_a_manifold_tensor_names_the_space_and_its_units(mode):
    ball = geoopt.Scaled(geoopt.PoincareBall(c=0.25), 3.0)
    stream, resumed = CoresetStream(**mode), CoresetStream(**mode)
    stream.update(geoopt.ManifoldTensor(2 * X, manifold=ball))
    resumed.load_state_dict(stream.state_dict())
    name = "lower_bound" if "k" in mode else "cover_radius"
    expected = 6 * getattr(fed([X], **mode).result(), name).item()
    assert getattr(resumed.result(), name).item() == pytest.approx(expected, rel=1e-4)
    with pytest.raises(ValueError, match=r"c is 1\.0, but the earlier rows had c=0\.2"):
        resumed.update(X)


def test_a_stream_without_rows(mode):
    coreset = fed([X[:0]], **mode).result()
    assert coreset.indices.tolist() == []
    assert (coreset.eps if "k" in mode else coreset.cover_radius) == 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "choose no single mode"),
        ({"k": 2, "size": 5}, "choose no single mode"),
        ({"size": 5, "eps": 0.1}, "belongs to the guarantee mode"),
        ({"size": 0}, "size=0 is too small"),
        ({"k": 2, "max_size": 2}, "max_size=2 is too small"),
        ({"k": 2, "c": -1.0}, "spherical"),
        ({"k": 2, "on_invalid": "skip"}, "on_invalid='skip' is not known"),
    ],
)
def test_bad_settings(options, message):
    with pytest.raises(ValueError, match=message):
        CoresetStream(**options)


def in_short_chunks():
    return datasets.hierarchy(3000, 3).points.split(50)


def test_short_chunks_wait_and_are_saved_while_they_do():
    chunks, options = in_short_chunks(), {"k": 2, "eps": 0.1}
    stream = fed(chunks, **options)
    state = stream.state_dict()
    assert state["version"] == 2
    assert 0 < state["waiting"] <= state["seen"] / 2
    assert torch.equal(state["rows"], torch.cat(chunks)[state["indices"]])
    assert snapshot(resumed_at_every_chunk(chunks, **options)) == snapshot(stream)
    assert_promise(torch.cat(chunks), stream.result().indices, 2, 0.1)
    assert stream.state_dict()["waiting"] == 0


def test_a_waiting_chunk_is_a_copy_and_is_checked_at_once():
    chunks, buffer, stream = in_short_chunks(), torch.empty(50, 3), fed([], k=2)
    for chunk in chunks:
        stream.update(buffer.copy_(chunk))
    with pytest.raises(ValueError, match="not finite"):
        stream.update(buffer.fill_(math.nan))
    assert snapshot(stream) == snapshot(fed(chunks, k=2))


@pytest.mark.parametrize(
    "spoil",
    [
        lambda s: {"indices": s["indices"][:-1]},
        lambda s: {"indices": s["indices"].index_fill(0, torch.tensor([0, 1]), 5)},
        lambda s: {"indices": s["indices"] - 300},
        lambda s: {"seen": 2},
        lambda s: {"seen": -1},
        lambda s: {"rows": s["rows"] * 3},
        lambda s: {"rows": s["rows"] * math.nan},
        lambda s: {"rows": s["rows"][:0], "indices": s["indices"][:0]},
        lambda s: {"rims": s["rows"][1:]},
        lambda s: {"waiting": 1000},
        lambda s: {"space": s["space"] | {"c": -1.0}},
        lambda s: {"figures": {name: -1 - value for name, value in s["figures"].items()}},
        lambda s: {"figures": {name: math.nan * value for name, value in s["figures"].items()}},
    ],
)
def test_a_state_whose_parts_disagree_is_refused(mode, spoil):
    state, stream = fed([X], **mode).state_dict(), fed([X[:50]], **mode)
    before = snapshot(stream)
    with pytest.raises(ValueError, match="state"):
        stream.load_state_dict(state | spoil(state))
    assert snapshot(stream) == before
