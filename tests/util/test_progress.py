import multiprocessing
import sys
import threading
import time

import pytest
import torch

import torch_hypcore as hc
from torch_hypcore._util import progress


def wait_for(text, capsys):
    drawn, deadline = "", time.monotonic() + 30
    while text not in drawn:
        assert time.monotonic() < deadline, drawn
        time.sleep(0.01)
        drawn += capsys.readouterr().err


@pytest.mark.parametrize("terminal", [True, False])
def test_progress_is_drawn_only_in_a_terminal_and_then_erased(capsys, monkeypatch, terminal):
    monkeypatch.setattr(progress, "_DELAY", 0.01)
    monkeypatch.setattr(progress, "_INTERVAL", 0.01)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    with progress.Progress.in_terminal() as bar:
        bar.begin("reading")
        bar.reach(0.5)
        if terminal:
            wait_for("reading:  50%", capsys)
            bar.begin("selecting")  # which reports nothing, like one long native call
            wait_for("selecting 00:", capsys)
        time.sleep(0 if terminal else 0.15)
    assert capsys.readouterr().err[-2:] == (" \r" if terminal else "")


def test_a_short_call_draws_nothing_and_leaves_nothing_behind(capsys, monkeypatch):
    monkeypatch.setattr(multiprocessing.context._default_context, "_actual_context", None)
    threads = set(threading.enumerate())
    with progress.Progress("selecting", wanted=True):
        progress.reach(0.5)
    assert capsys.readouterr().err == ""
    assert set(threading.enumerate()) <= threads
    assert multiprocessing.get_start_method(allow_none=True) is None


X = hc.datasets.hierarchy(1600).points
CALLS = {
    "guarantee": lambda **ask: hc.HyperbolicKCenterCoreset(k=8)(X, **ask),
    "budget": lambda **ask: hc.HyperbolicKCenterCoreset(size=8).select(X, **ask).radii,
    "representatives": lambda **ask: hc.HyperbolicRepresentatives(size=8)(X, **ask),
    "sample": lambda **ask: hc.HyperbolicStratifiedSample(ratio=1)(X, **ask).sort().values,
    "ranks": lambda **ask: hc.distributed.select(hc.HyperbolicKCenterCoreset(k=2), X, **ask).eps,
    "certify": lambda **ask: hc.certify(X, range(50), 2, **ask),
    "isolation": lambda **ask: hc.isolation(X, **ask),
    "rarity": lambda **ask: hc.rarity(X, **ask),
    "agreement": lambda **ask: hc.label_agreement(X, X[:, 0] > 0, k=3, **ask),
    "assign": lambda **ask: hc.assign(X, X[:3], **ask).labels,
    "ball": lambda **ask: hc.enclosing_ball(X, **ask).radius,
    "kcenter": lambda **ask: hc.kcenter(X, 3, **ask).radius,
    "kmeans": lambda **ask: hc.kmeans(X, 3, **ask).inertia,
}


@pytest.mark.usefixtures("rough_eps")
@pytest.mark.parametrize("name", CALLS)
def test_a_long_call_shows_a_bar_on_request_and_gives_the_same(name, monkeypatch):
    bars, shares = [], []
    monkeypatch.setattr(progress.Progress, "_draw", lambda bar: bars.append(bar))
    monkeypatch.setattr(progress.Progress, "reach", lambda bar, share: shares.append(share))
    plain = CALLS[name]()
    assert bars == shares == []
    assert torch.equal(CALLS[name](progress=True), plain)
    assert len(bars) == 1
    assert shares == sorted(shares)
    assert all(0 <= share <= 1 for share in shares)
    assert shares or name not in ("guarantee", "certify", "kmeans")
