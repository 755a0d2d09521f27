"""Lets pickle find the classes that version 0.1.0 kept at other paths.

Its pickles of results name one, and its pickles of a whole `CoresetStream` name the rest.
"""

from __future__ import annotations

import sys
from types import ModuleType, SimpleNamespace

from .rows.stored_rows import StoredRows
from .selection.farthest_first.eviction import Cells
from .selection.guarantee.proofs import Proof
from .selection.modules import (
    Coreset,
    HyperbolicKCenterCoreset,
    HyperbolicRepresentatives,
    HyperbolicStratifiedSample,
    WeightedSubset,
)
from .selection.one_pass import State
from .selection.stream import CoresetStream
from .training.sampler import CoresetSampler

_MOVED: dict[str, dict[str, type]] = {
    "selection.coreset": {"Coreset": Coreset},
    "selection.guarantee": {"Proof": Proof},
    "selection.parcel": {"Parcel": StoredRows},
    "selection.settings": {"Budget": SimpleNamespace, "Guarantee": SimpleNamespace},
    "stream.coreset_stream": {"CoresetStream": CoresetStream},
    "stream.eviction": {"Cells": Cells},
    "stream.state": {"State": State},
    "module": {"HyperbolicKCenterCoreset": HyperbolicKCenterCoreset},
    "weighted_modules": {
        "HyperbolicRepresentatives": HyperbolicRepresentatives,
        "HyperbolicStratifiedSample": HyperbolicStratifiedSample,
    },
    "results": {"Coreset": Coreset, "WeightedSubset": WeightedSubset},
    "stream": {"CoresetStream": CoresetStream},
    "sampler": {"CoresetSampler": CoresetSampler},
}

for _path, _classes in _MOVED.items():
    _name = f"{__package__}.{_path}"
    vars(sys.modules.setdefault(_name, ModuleType(_name))).update(_classes)
_name = f"{__package__}.estimators"
vars(sys.modules.setdefault(_name, ModuleType(_name)))["__getattr__"] = lambda name: getattr(
    sys.modules[__package__], name if name.startswith("Hyperbolic") else "_"
)
