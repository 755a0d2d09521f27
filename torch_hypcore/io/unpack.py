"""Turns a pipe or a compressed file into a plain file, which a reader can read twice."""

from __future__ import annotations

import re
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import BinaryIO

from .blocks import FileError
from .limits import check_expansion, check_loadable

_COMPRESSIONS = {"gzip": rb"\x1f\x8b\x08", "bz2": rb"BZh[1-9]1AY&SY", "xz": rb"\xfd7zXZ\x00"}
_BLOCK = 2**22


@contextmanager
def plain_file(name: str) -> Iterator[Path]:
    with ExitStack() as stack:

        def spool(source: BinaryIO, packed: int | None = None) -> Path:
            folder = tempfile.TemporaryDirectory(prefix="hypcore-", ignore_cleanup_errors=True)
            return _copy(source, Path(stack.enter_context(folder), "content"), packed)

        path = Path(name)
        if name == "-":
            path = spool(sys.stdin.buffer)
        elif not path.is_file():
            path = spool(stack.enter_context(path.open("rb")))
        for compression, magic in _COMPRESSIONS.items():
            if re.match(magic, head(path, 16)):
                from fsspec.compression import compr

                with path.open("rb") as file, compr[compression](file, mode="rb") as source:
                    path = spool(source, path.stat().st_size)
                break
        yield path


def head(path: Path, size: int = 2**16) -> bytes:
    with path.open("rb") as file:
        return file.read(size)


def _copy(source: BinaryIO, path: Path, packed: int | None) -> Path:
    with path.open("wb", buffering=0) as target:
        while block := source.read(_BLOCK):
            try:
                while block:
                    block = block[target.write(block) :]
            except OSError as error:
                raise FileError(
                    f"its copy in {path.parent.parent} cannot be written: {error.strerror}; set "
                    "TMPDIR to another folder"
                ) from error
            check_loadable(target.tell())
            if packed is not None:
                check_expansion(packed, target.tell())
    return path
