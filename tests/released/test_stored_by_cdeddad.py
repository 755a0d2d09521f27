"""What the release cdeddad stored opens whole."""

import io
from pathlib import Path

import pytest
import torch
from torch.testing import assert_close

import torch_hypcore as th

FOLDER = Path(__file__).parent / "cdeddad"
STORED = torch.load(FOLDER / "stored.pt", weights_only=True)
X = STORED["x"]


def unpickled(data):
    return torch.load(io.BytesIO(data.numpy().tobytes()), weights_only=False)


def new_sampler():
    return th.CoresetSampler(th.HyperbolicStratifiedSample(size=20, c=0.5), n=len(X))


def test_the_sampler_has_its_subset_its_weights_and_its_records():
    saved, loaded = STORED["sampler"], new_sampler()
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


@pytest.mark.parametrize("saved", STORED["streams"], ids=lambda saved: str(saved["options"]))
def test_a_stream_has_its_result(saved):
    loaded = th.CoresetStream(**saved["options"], c=0.5)
    loaded.load_state_dict(saved["state"])
    for stream in (loaded, unpickled(saved["pickle"])):
        assert_close(stream.result()._asdict(), saved["result"])


def test_the_weighted_modules_and_their_result_have_their_settings():
    typical, sample = map(unpickled, STORED["modules"])
    assert_close(typical(X), th.HyperbolicRepresentatives(size=5, c=0.5)(X))
    with pytest.warns(UserWarning, match="clip"):
        assert len(sample(2 * X)) == 15
    assert_close(vars(unpickled(STORED["subset"][0])), STORED["subset"][1])


def test_the_estimators_have_their_centres():
    for data, distances in STORED["estimators"]:
        assert_close(unpickled(data).transform(X), distances)
        assert_close(unpickled(data).predict(X), distances.argmin(1))


def test_a_parquet_file_has_its_space():
    picks = th.io.load(FOLDER / "picks.parquet")
    assert picks.space == {"c": 0.5, "coordinates": "ball"}
    assert_close(picks.rows, X[th.HyperbolicKCenterCoreset(size=5, c=0.5)(X)])
