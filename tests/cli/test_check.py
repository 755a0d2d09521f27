"""`hypcore check` passes on a sound installation, and names a kernel that is spoiled."""

import dataclasses
import json
import sys

import pytest

import torch_hypcore
from tests.support.native import spoil
from tests.support.points import cloud
from torch_hypcore import HyperbolicKCenterCoreset, datasets, geometry
from torch_hypcore.cli import check
from torch_hypcore.ops import native as loader
from torch_hypcore.ops.operator import OPERATORS

pytestmark = pytest.mark.usefixtures("rough_eps")


def test_it_passes_and_times(hypcore, monkeypatch):
    work = "a small tree", HyperbolicKCenterCoreset(size=8), datasets.hierarchy(500).points
    monkeypatch.setattr(check, "_works", lambda: [work])
    report = hypcore("check --json").report
    assert report["passed"]
    checked = " ".join(outcome["check"] for outcome in report["checks"])
    assert all(f"operator {name} 1" in checked for name in OPERATORS)
    assert all(report["timings"][0][key] > 0 for key in ("seconds", "geoopt_seconds"))
    monkeypatch.setattr(check, "CALLS", {})
    monkeypatch.setattr(check, "OPERATORS", {})
    printed = hypcore("check").out
    assert "FAILED" not in printed
    assert "a small tree" in printed


def test_it_makes_every_public_call():
    """But for results, and the estimators, which only wrap `kmeans` and `kcenter`."""
    public = {name: vars(torch_hypcore).get(name) for name in torch_hypcore.__all__}
    public |= {name: getattr(geometry, name) for name in geometry.__all__}
    wanted = {
        name
        for name, own in public.items()
        if callable(own) and not (dataclasses.is_dataclass(own) or hasattr(own, "_fields"))
    }
    called = set()

    def note(frame, event, _):
        if event == "call":
            called.update([frame.f_code.co_name, type(frame.f_locals.get("self")).__name__])

    sys.setprofile(note)
    try:
        for call in check.CALLS.values():
            call(cloud(300, 6, 1), "auto")
    finally:
        sys.setprofile(None)
    assert wanted - called == {"backends"}


@pytest.mark.parametrize("name", OPERATORS)
def test_one_wrong_value_fails_it(hypcore, monkeypatch, native, name):
    spoil(name, monkeypatch)
    monkeypatch.setattr(check, "CALLS", {})
    monkeypatch.setattr(check, "OPERATORS", {own: OPERATORS[own] for own in (name, "nearest")})
    outcome = hypcore("check --json")
    failed = {c["check"].split()[1] for c in json.loads(outcome.out)["checks"] if c["fault"]}
    assert (outcome.status, failed) == (1, {name})
    assert "checks failed" in outcome.err


def test_a_call_that_raises_is_a_failure(hypcore, monkeypatch):
    monkeypatch.setattr(check, "CALLS", {"division": lambda x, backend: 1 / 0})
    outcome = hypcore("check --skip-timings")
    assert outcome.status == 1
    assert "ZeroDivisionError" in outcome.out


def test_it_says_when_it_had_no_kernels_to_check(hypcore, monkeypatch):
    monkeypatch.setattr(loader, "cpu_library", lambda: loader.Loaded(None, "no compiler was found"))
    monkeypatch.setattr(check, "CALLS", {})
    assert "only torch ops were checked: no compiler" in hypcore("check --skip-timings").out
