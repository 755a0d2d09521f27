"""Fashion-MNIST, read from an installed copy, or a generated stand-in.

Zalando Research made the images and their classes, and publishes them under the MIT licence.
"""

from __future__ import annotations

import gzip
import os
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

CLASSES = 10

_DEBIAN_FOLDER = "/usr/share/datasets/fashion-mnist"
_FILES = [
    f"{split}-{kind}-ubyte.gz"
    for split in ("train", "t10k")
    for kind in ("images-idx3", "labels-idx1")
]


class Split(NamedTuple):
    images: Tensor  # float32 [n, pixels], in [0, 1]
    classes: Tensor  # int64 [n]

    def take(self, rows: Tensor) -> Split:
        return Split(self.images[rows], self.classes[rows])


class Images(NamedTuple):
    title: str
    train: Split
    test: Split
    classes: int = CLASSES


def installed() -> Images | None:
    """From the folder in FASHION_MNIST, or else from Debian's dataset-fashion-mnist."""
    named = os.environ.get("FASHION_MNIST")
    paths = [Path(named or _DEBIAN_FOLDER) / name for name in _FILES]
    if missing := [path.name for path in paths if not path.is_file()]:
        if named:
            raise FileNotFoundError(f"FASHION_MNIST={named} lacks {missing[0]}")
        return None
    train, test = (
        Split(_read_idx(images).flatten(1).float().div_(255), _read_idx(classes).long())
        for images, classes in (paths[:2], paths[2:])
    )
    return Images("Fashion-MNIST", train, test)


def generated(rows: int, pixels: int = 64) -> Images:
    """Noisy copies of one random pattern for each class. A fifth as many again are for testing."""
    generator = torch.Generator().manual_seed(0)
    patterns = torch.rand(CLASSES, pixels, generator=generator)

    def split(count: int) -> Split:
        classes = torch.randint(CLASSES, (count,), generator=generator)
        noise = torch.randn(count, pixels, generator=generator)
        return Split((patterns[classes] + 0.5 * noise).clamp(0, 1), classes)

    return Images("generated images", split(rows), split(rows // 5))


def _read_idx(path: Path) -> Tensor:
    """An IDX file of bytes. Its fourth byte counts the dimensions, and their sizes follow."""
    content = gzip.decompress(path.read_bytes())
    shape = np.frombuffer(content, ">u4", count=content[3], offset=4)
    return torch.tensor(np.frombuffer(content, np.uint8, offset=4 + shape.nbytes).reshape(shape))
