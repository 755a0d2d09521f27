"""`training.Indexed` and `training.embed`. Across ranks, see test_ranks.py."""

import io
import sys
import time

import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, Subset, TensorDataset

from tests.support.sampling import FEATURES, LABELS, ROWS
from torch_hypcore import CoresetSampler, HyperbolicKCenterCoreset
from torch_hypcore._util import progress as _progress
from torch_hypcore.training import Indexed, embed


def network():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(4, 3), nn.BatchNorm1d(3), nn.Dropout(), nn.Softsign())


@pytest.mark.parametrize("wrap", [lambda data: data, lambda data: Subset(data, range(ROWS))])
def test_a_batch_comes_with_its_indices(wrap):
    data = Indexed(wrap(TensorDataset(FEATURES, LABELS)))
    ((indices, (features, labels)),) = DataLoader(data, 3, sampler=[9, 2, 150])
    assert (len(data), data[7][0], indices.tolist()) == (ROWS, 7, [9, 2, 150])
    assert torch.equal(features, FEATURES[indices])
    assert torch.equal(labels, LABELS[indices])


def test_dropout_does_not_move_the_picks():
    model, module = network(), HyperbolicKCenterCoreset(size=20, c=0.25)

    def picks(embeddings):
        return CoresetSampler(module, embeddings).indices.tolist()

    assert picks(lambda: model(FEATURES)) != picks(lambda: model(FEATURES))
    assert picks(lambda: embed(model, FEATURES)) == picks(lambda: embed(model, FEATURES))


def test_it_evaluates_and_leaves_everything_as_it_was():
    model = network()
    model[1].eval()
    modes, random_state = [part.training for part in model.modules()], torch.get_rng_state()
    x = embed(model, FEATURES, batch_size=64)
    assert torch.equal(torch.get_rng_state(), random_state)
    with pytest.raises(ZeroDivisionError):
        embed(model, FEATURES, lambda batch: 1 / 0)
    assert [part.training for part in model.modules()] == modes
    assert not x.requires_grad
    torch.testing.assert_close(x, model.eval()(FEATURES))


@pytest.mark.parametrize(
    "dataset",
    [FEATURES.numpy(), TensorDataset(FEATURES, LABELS), [{"input": row} for row in FEATURES]],
    ids=["array", "tuples", "dicts"],
)
def test_the_model_gets_the_usual_kinds_of_item(dataset):
    model = network().eval()
    torch.testing.assert_close(embed(model, dataset, batch_size=30), model(FEATURES))


def test_forward_may_give_several_columns_from_a_loader_of_ones_own():
    model = network().eval()
    found = embed(
        model,
        range(ROWS),
        lambda batch: {"x": model(batch[0]), "more": (batch[1], batch[1] + 1)},
        collate_fn=lambda rows: (FEATURES[rows], LABELS[rows]),
        batch_size=7,
    )
    torch.testing.assert_close(found, {"x": model(FEATURES), "more": (LABELS, LABELS + 1)})


def test_a_terminal_gets_a_bar(monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    def wait_for_the_bar(batch):
        deadline = time.monotonic() + 30
        while batch[0] and "50%" not in sys.stderr.getvalue() and time.monotonic() < deadline:
            time.sleep(0.01)
        return batch

    monkeypatch.setattr(_progress, "_DELAY", 0.01)
    monkeypatch.setattr(sys, "stderr", Terminal())
    embed(nn.Identity(), range(2), wait_for_the_bar, batch_size=1)
    assert "embedding" in sys.stderr.getvalue()
    assert "50%" in sys.stderr.getvalue()


def test_errors_and_their_cures():
    model, loader = network().eval(), DataLoader(FEATURES)
    expected = model(FEATURES)
    with pytest.raises(TypeError, match=r"pass the nn\.Module, and a function as forward="):
        embed(model.forward, FEATURES)
    torch.testing.assert_close(embed(model, FEATURES, forward=model.forward), expected)
    for call in (Indexed, lambda data: embed(model, data)):
        with pytest.raises(TypeError, match=r"such as loader\.dataset"):
            call(loader)
        assert len(call(loader.dataset)) == ROWS
    with pytest.raises(ValueError, match="pass one item or more"):
        embed(model, FEATURES[:0])
    torch.testing.assert_close(embed(model, FEATURES[:1]), expected[:1])
    for extra in (torch.tensor(0.0), None):
        with pytest.raises(ValueError, match="only tensors with one row for each item"):
            embed(model, FEATURES, lambda x, extra=extra: (model(x), extra))
    torch.testing.assert_close(embed(model, FEATURES, lambda x: (model(x),)), (expected,))
