"""Every migration of stored data: what a release wrote, turned into what today's code reads.

The rest of the package knows only the current formats. This module works on plain values and
imports none of the classes that it serves. tests/released holds what each release stored.
"""

from __future__ import annotations

import sys
from collections import namedtuple
from collections.abc import Mapping
from functools import partial
from operator import attrgetter
from types import ModuleType, SimpleNamespace
from typing import Any

import torch

# A pickle names each class by its module. For each module of a release, these are the classes that
# it had: by their name under `torch_hypcore` today, or as a plain type that takes their fields.
_CLASSES: dict[str, dict[str, str | type]] = {
    "module": {"HyperbolicKCenterCoreset": "HyperbolicKCenterCoreset"},
    "sampler": {"CoresetSampler": "CoresetSampler"},
    "clustering.assign": {"Assignment": "Assignment"},
    "clustering.enclosing_ball": {"EnclosingBall": "EnclosingBall"},
    "clustering.kcenter": {"Clustering": "Clustering"},
    "ops.backend": {"BackendStatus": "ops.backend.BackendStatus"},
    # Only in 36c06e9.
    "selection.coreset": {"Coreset": "Coreset"},
    "selection.guarantee": {"Proof": namedtuple("Proof", "eps lower_bound")},
    "selection.parcel": {"Parcel": SimpleNamespace},
    "selection.settings": {"Budget": SimpleNamespace, "Guarantee": SimpleNamespace},
    "stream.coreset_stream": {"CoresetStream": "CoresetStream"},
    "stream.eviction": {"Cells": namedtuple("Cells", "radii reach extent")},
    "stream.state": {"State": namedtuple("State", "space seen kept figures")},
    # Only in cdeddad.
    "results": {"Coreset": "Coreset", "WeightedSubset": "WeightedSubset"},
    "stream": {"CoresetStream": "CoresetStream"},
    "weighted_modules": {
        "HyperbolicRepresentatives": "HyperbolicRepresentatives",
        "HyperbolicStratifiedSample": "HyperbolicStratifiedSample",
    },
    "estimators": {
        "HyperbolicKCenter": "HyperbolicKCenter",
        "HyperbolicKMeans": "HyperbolicKMeans",
    },
    "clustering.kmeans": {"KMeansResult": "KMeansResult"},
    "io.blocks": {"FileError": "io.FileError"},
    "io.loading": {"EmbeddingFile": "io.EmbeddingFile"},
    "_errors": {
        "ArgumentError": ValueError,
        "InvalidRowError": ValueError,
        "Keyword": namedtuple("Keyword", "name value"),
        "Message": SimpleNamespace,
    },
    "_ranks": {"FailedElsewhereError": RuntimeError},
}
# Those that `torch.load(weights_only=True)` opens. It compares paths, and imports nothing.
_SAFE = (("results", "WeightedSubset"), ("clustering.kmeans", "KMeansResult"))


def register_old_paths() -> None:
    """Lets pickle find the classes of the releases. The package calls it last, as it is imported.

    A module that is gone gets an empty stand-in. A class is looked up only once a pickle asks.
    """
    for path in _CLASSES:
        name = f"torch_hypcore.{path}"
        vars(sys.modules.setdefault(name, ModuleType(name)))["__getattr__"] = partial(_find, path)
    torch.serialization.add_safe_globals(
        [(_find(path, name), f"torch_hypcore.{path}.{name}") for path, name in _SAFE]
    )


def _find(path: str, name: str) -> type:
    if name not in _CLASSES[path]:
        raise AttributeError(f"module 'torch_hypcore.{path}' has no attribute {name!r}")
    today = _CLASSES[path][name]
    return attrgetter(today)(sys.modules["torch_hypcore"]) if isinstance(today, str) else today


def stream_state(saved: Any) -> Any:
    """A `CoresetStream`'s `state_dict` as version 2. What is none is left for it to refuse."""
    if isinstance(saved, Mapping) and saved.get("version") == 1:
        return {**saved, "version": 2, "waiting": 0}
    return saved


def stream_pickle(pickled: dict[str, Any]) -> dict[str, Any]:
    """A `CoresetStream`'s attributes, with a `state_dict` where 36c06e9 had its own objects."""
    state = pickled["_state"]
    if isinstance(state, Mapping):
        return pickled
    saved = {
        "format": "torch_hypcore.CoresetStream",
        "version": 1,
        "settings": pickled["_settings"],
        "space": state.space,
        "seen": state.seen,
        **vars(state.kept),
        "figures": state.figures._asdict(),
    }
    return {**pickled, "_state": saved}


def sampler_state(saved: Any) -> Any:
    """A `CoresetSampler`'s `state_dict` as version 3. What is none is left for it to refuse."""
    if not isinstance(saved, Mapping) or saved.get("version") not in (1, 2):
        return saved
    # Version 2 does not say at which curvature its logs were made, so any is possible.
    added: dict[str, Any] = {"origin": {"rank": None, "curvature": torch.zeros(())}}
    if saved["version"] == 1:
        added = {
            **dict.fromkeys(("weights", "tree_order", "n", "strata")),
            "strata_epoch": 0,
            "records": {name: {"table": None, "log": []} for name in ("scores", "embeddings")},
            "origin": {"rank": None, "curvature": None},
        }
    return {**saved, **added, "version": 3, "finished": False, "dropped": None}


def sampler_pickle(pickled: dict[str, Any]) -> dict[str, Any]:
    """A copy of a `CoresetSampler`'s attributes, in today's arrangement."""
    pickled = dict(pickled)
    if "_module" in pickled:  # of 36c06e9
        names = ("module", "embeddings", "every", "shuffle", "group")
        settings = {name: pickled.pop(f"_{name}") for name in names}
        unset = dict.fromkeys(("n", "scores", "length", "shard", "rank", "num_replicas"))
        pickled["_settings"] = {**settings, **unset, "reorder_every": 1}
        state = {name: pickled.pop(f"_{name}") for name in ("seed", "epoch", "indices")}
        pickled["_state"] = {"format": "torch_hypcore.CoresetSampler", "version": 1, **state}
    if "_settings" in pickled:  # as cdeddad had them, all in one dict
        keywords = pickled["_keywords"] = dict(pickled.pop("_settings"))
        share = keywords.pop("rank"), keywords.pop("num_replicas")
        pickled["_given_share"] = None if None in share else share
        pickled["shuffle"] = keywords.pop("shuffle")
        pickled["_shard"], pickled["_length"] = keywords.pop("shard"), keywords.pop("length")
    keywords = pickled["_keywords"]  # before they had this flag, labels were kept only to be judged
    pickled["_keywords"] = {"drop_mislabeled": keywords.get("labels") is not None, **keywords}
    return pickled
