"""What each release stored opens whole. The record.py in its folder tells what that is."""

import functools
import io
import sys
from pathlib import Path

import geoopt
import pytest
import torch
from torch.testing import assert_close

import torch_hypcore as th
from tests.released.cdeddad import runs
from tests.support import fresh
from tests.support.adversary import cover_radius
from tests.support.clipping import CLIPS
from tests.support.points import cloud, seeded
from tests.support.promise import assert_promise

FOLDER = Path(__file__).parent
STORED = {path.parent.name: torch.load(path) for path in sorted(FOLDER.glob("*/stored.pt"))}
FIRST, SECOND = STORED["36c06e9"], STORED["cdeddad"]
X = SECOND["x"]


def in_each_release(kind):
    cases = {f"{name}-{i}": one for name in STORED for i, one in enumerate(STORED[name][kind])}
    return pytest.mark.parametrize("saved", cases.values(), ids=cases)


def unpickled(data, weights_only=False):
    return torch.load(io.BytesIO(data.numpy().tobytes()), weights_only=weights_only)


def fields(result):
    return result._asdict() if isinstance(result, tuple) else vars(result)


@in_each_release("results")
def test_a_result_has_its_fields(saved):
    data, name, expected = saved
    result = unpickled(data, weights_only=name in ("WeightedSubset", "KMeansResult"))
    assert type(result).__name__ == name
    for field, value in expected.items():
        found = getattr(result, field)
        assert found.equal(value) if isinstance(value, torch.Tensor) else found == value


def test_an_error_has_its_message():
    for data, message in SECOND["errors"]:
        error = unpickled(data)
        assert isinstance(error, ValueError)
        assert str(error) == message


@CLIPS
def test_a_module_has_its_settings():
    module = th.HyperbolicKCenterCoreset
    twins = [
        module(ratio=0.05, pool=2, k=2, c=0.5, backend="torch"),
        module(size=[3], manifold=geoopt.Lorentz(), coordinates="hyperboloid-space"),
        module(k=1, eps=0.3, max_size=99, manifold=geoopt.PoincareBall()),
        module(k=1, eps=0.5, method="paper", on_invalid="clip"),
        th.HyperbolicRepresentatives(size=5, c=0.5, backend="torch"),
        th.HyperbolicStratifiedSample(ratio=0.1, c=0.5, on_invalid="clip"),
        module(size=5, outliers=0.1, c=0.5),
    ]
    for data, twin in zip(FIRST["modules"] + SECOND["modules"], twins, strict=True):
        opened = unpickled(data)
        assert repr(opened) == repr(twin)
        assert_close(*(fields(one.select(X, generator=seeded())) for one in (opened, twin)))


@CLIPS
@in_each_release("streams")
def test_a_stream_has_its_result_and_goes_on(saved):
    options, more = saved["options"], cloud(30, 3, 9.0, c=0.5)
    loaded, x = th.CoresetStream(**options, c=0.5), torch.cat([saved["x"], more])
    loaded.load_state_dict(saved["state"])
    for stream in (loaded, unpickled(saved["pickle"])):
        if saved["state"].get("waiting"):  # such rows are not yet chosen among
            assert stream.state_dict()["rows"].equal(saved["state"]["rows"])
        else:
            assert_close(stream.result()._asdict(), saved["result"], rtol=1e-9, atol=0)
        stream.update(more)
        result = stream.result()
        assert stream.rows.equal(x[result.indices])
        if "k" in options:
            assert_promise(x, result.indices, options["k"], options["eps"], c=0.5)
        elif "on_invalid" not in options:
            assert cover_radius(x, stream.rows, c=0.5) <= result.cover_radius


def test_the_first_sampler_has_its_subset_and_goes_on():
    saved, module = FIRST["sampler"], th.HyperbolicKCenterCoreset(size=4, pool=3, c=1.0)
    loaded = th.CoresetSampler(functools.partial(module, batch=torch.arange(150) % 3), X, every=2)
    loaded.load_state_dict(saved["state"])
    for sampler in (loaded, unpickled(saved["pickle"])):
        assert (sampler.epoch, sampler.seed) == (2, 3)
        for epoch in (2, 3, 4):
            sampler.set_epoch(epoch)
            assert (sorted(sampler) == sorted(saved["rows"])) == (epoch < 4)
            assert (sampler.indices.unique() % 3).bincount().tolist() == [4, 4, 4]


def test_the_second_sampler_has_its_subset_its_weights_and_its_records():
    saved = SECOND["sampler"]
    loaded = th.CoresetSampler(th.HyperbolicStratifiedSample(size=20, c=0.5), n=len(X))
    loaded.load_state_dict(saved["state"])
    records = saved["state"]["records"]["scores"]
    ((logged, _),) = records["log"]
    is_seen = records["table"].isfinite().index_fill(0, logged, True)
    for sampler in (loaded, unpickled(saved["pickle"])):
        assert (sampler.epoch, sampler.seed, sorted(sampler)) == (2, 3, sorted(saved["rows"]))
        assert_close(sampler.weights(saved["rows"]), saved["weights"])
        assert (len(list(sampler)), sampler.epoch) == (20, 3)
        tables = sampler.state_dict()["records"]
        assert_close(
            tables["scores"]["table"], X[:, 0].abs().where(is_seen, torch.nan), equal_nan=True
        )
        assert_close(tables["embeddings"]["table"][is_seen], X[is_seen])


@pytest.mark.filterwarnings("ignore::UserWarning:(lightning|torchdata)")
@pytest.mark.parametrize("run", runs.RUNS)
def test_a_run_finishes_the_epoch_of_its_checkpoint_and_goes_on(run, tmp_path):
    saved = SECOND["checkpoints"][run.__name__]
    for name, data in saved["files"].items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        data.numpy().tofile(tmp_path / name)
    rest = saved["fed"][runs.SAVED_STEP * runs.BATCH_SIZE : 2 * runs.SIZE]
    fed = run(tmp_path, resume=True)
    assert sorted(fed[: len(rest)]) == sorted(rest)
    assert len(fed) - len(rest) == len(set(fed[len(rest) :])) == runs.SIZE


def test_the_estimators_have_their_centres():
    for data, distances in SECOND["estimators"]:
        assert_close(unpickled(data).transform(X), distances)
        assert_close(unpickled(data).predict(X), distances.argmin(1))


def test_a_parquet_file_has_its_space():
    picks = th.io.load(FOLDER / "cdeddad/picks.parquet")
    assert picks.space == {"c": 0.5, "coordinates": "ball"}
    assert_close(picks.rows, X[th.HyperbolicKCenterCoreset(size=5, c=0.5)(X)])


def test_a_pickle_opens_before_the_package_is_imported(tmp_path):
    saved = FIRST["streams"][0]
    saved["pickle"].numpy().tofile(tmp_path / "stream.pt")
    code = """import sys, torch
print(len(torch.load("stream.pt", weights_only=False).rows), "sklearn" in sys.modules)"""
    printed = fresh.run(code, tmp_path)
    assert printed == f"{len(saved['result']['indices'])} False\n"


def test_no_stand_in_for_an_old_path_hides_a_module():
    for name, module in list(sys.modules.items()):
        if name.startswith("torch_hypcore.") and module.__spec__ is None:
            path = Path(th.__file__).parents[1].joinpath(*name.split("."))
            assert not path.with_suffix(".py").exists()
            assert not (path / "__init__.py").exists()
