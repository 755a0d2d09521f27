"""How a read fails, and how much it takes on. docs/files.md lists these limits."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

_LARGEST_RATIO = 200  # of unpacked to packed size; embeddings stay under 10
_ANY_RATIO_BELOW = 2**28  # bytes
# Text takes up to six times its size while it is read, and JSON as Python's objects 14 times.
_SHARES = {"half": 2, "a sixth": 6, "a twentieth": 20}
_ASSUMED_MEMORY = 2**34  # bytes, where the system does not tell
_CONTAINER_LIMIT = Path("/sys/fs/cgroup/memory.max")


class FileError(ValueError):
    """A file cannot be read, or not without a guess. The message says what settles it."""


@contextmanager
def naming(name: str) -> Iterator[None]:
    """Turns whatever goes wrong into a `FileError` that names the file."""
    try:
        yield
    except FileError as error:
        is_named = str(error).startswith(f"{name}: ")
        raise (error if is_named else FileError(f"{name}: {error}")) from error.__cause__
    except MemoryError as error:
        raise FileError(f"{name}: memory ran out while it was read") from error
    except ModuleNotFoundError as error:
        library = str(error.name).partition(".")[0]
        raise FileError(f"{name}: its format needs {library}; pip install {library}") from error
    # The parsers of other libraries raise errors of every type for a damaged file.
    except Exception as error:
        reason = getattr(error, "strerror", None) or f"it is damaged or cut short ({error})"
        if str(error).startswith("unable to mmap"):  # safetensors maps a file as writable memory
            reason = "it is larger than memory, which is the limit; save it as shards or as .npy"
        raise FileError(f"{name}: {reason}") from error


def memory() -> int:
    """The bytes of memory of this machine, or of this container if it has fewer."""
    if not hasattr(os, "sysconf"):
        return _ASSUMED_MEMORY
    physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    try:
        return min(physical, int(_CONTAINER_LIMIT.read_text()))
    except (OSError, ValueError):
        return physical


def check_loadable(size: int, share: str = "half") -> None:
    """For content that has to be in memory at once."""
    if size > (limit := memory() // _SHARES[share]):
        raise FileError(
            f"{size / 2**20:,.1f} MiB is over the limit for this format, which is {share} of the "
            f"memory ({limit / 2**20:,.1f} MiB); save the rows as .npy or Parquet, which are read "
            "by parts"
        )


def check_expansion(packed: int, unpacked: int) -> None:
    if unpacked > max(_ANY_RATIO_BELOW, _LARGEST_RATIO * packed):
        raise FileError(
            f"it unpacks to over {_LARGEST_RATIO} times its size, the limit; unpack it first"
        )
