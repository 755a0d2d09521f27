"""Every call and command line that a release accepted is still accepted."""

import json
from pathlib import Path
from typing import NamedTuple

import pytest

import torch_hypcore
from tests.released import promises
from torch_hypcore import Coreset, HyperbolicKCenterCoreset

RECORDS = sorted(Path(__file__).parent.glob("*/interface.json"))
# CHANGELOG.md tells of it.
NEW_DEFAULT = '"shard", "KEYWORD_ONLY", "True"', '"shard", "KEYWORD_ONLY", "None"'


@pytest.fixture(params=RECORDS, ids=lambda path: path.parent.name)
def interface(request):
    return json.loads(request.param.read_text().replace(*NEW_DEFAULT))


def accepts_the_same_calls(old, new):
    """New parameters need defaults, and may not displace one that can be passed by position."""
    positional = [entry for entry in old if "POSITIONAL" in entry[1]]
    by_name = {name: (kind, default) for name, kind, default in new}
    added = [entry for entry in new if entry[0] not in {name for name, _, _ in old}]
    return (
        [entry[0] for entry in new[: len(positional)]] == [entry[0] for entry in positional]
        and all(
            name in by_name and by_name[name][0] == kind and default in (None, by_name[name][1])
            for name, kind, default in old
        )
        and all(default or kind.startswith("VAR") for _, kind, default in added)
    )


def accepts_the_same_flag(old, new):
    same = all(new.get(key) == old[key] for key in ("nargs", "default"))
    return same and new["required"] <= old["required"] and {*old["choices"]} <= {*new["choices"]}


def breaks(old):
    new, commands = promises.interface(), {name.split()[0] for name in old["flags"]}
    return [
        *(
            name
            for name, signature in old["signatures"].items()
            if not accepts_the_same_calls(signature, new["signatures"].get(name, []))
            or name not in new["signatures"]
        ),
        *(name for name in old["attributes"] if name not in new["attributes"]),
        *(
            f"{name} of {line}"
            for line, fields in old["reports"].items()
            for name, kind in fields.items()
            if new["reports"][line].get(name) != kind
        ),
        *(name for name, fields in old["tuples"].items() if new["tuples"].get(name) != fields),
        *(
            name
            for name, flag in old["flags"].items()
            if not accepts_the_same_flag(flag, new["flags"].get(name, {}))
        ),
        *(
            name
            for name, flag in new["flags"].items()
            if name.split()[0] in commands and flag["required"] > (name in old["flags"])
        ),
    ]


def test_signatures_tuples_flags_and_reports_still_serve(interface):
    assert breaks(interface) == []


def test_a_renamed_keyword_is_a_break(interface, monkeypatch):
    def forward(
        self, x, *, size=None, first=None, generator=None, initial=None, mask=None, batch=None
    ):
        pass

    forward.__module__ = "torch_hypcore"
    monkeypatch.setattr(HyperbolicKCenterCoreset, "forward", forward)
    assert breaks(interface) == ["torch_hypcore.HyperbolicKCenterCoreset.forward"]


def test_an_added_tuple_field_is_a_break(interface, monkeypatch):
    fields = [(name, object) for name in (*Coreset._fields, "weights")]
    monkeypatch.setattr(torch_hypcore, "Coreset", NamedTuple("Coreset", fields))
    assert breaks(interface) == ["torch_hypcore.Coreset"]
