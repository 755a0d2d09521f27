"""What `torch.save` and gensim's `save` write. Nothing that such a file names is imported or run.

Python's unpickler gives a stand-in for each class or function, which only stores what it is given.
The arrays are then looked for among those. `torch.load(weights_only=True)` cannot serve: it refuses
protocols 4 and 5 and gensim's files, parses in Python, and is unsafe before torch 2.10.
"""

from __future__ import annotations

import math
import pickle
import re
import struct
import weakref
import zipfile
from collections import OrderedDict, deque
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import IO, Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from .arrays import choose, left_on_disk, matrices, read_npy, read_npz
from .limits import FileError, check_loadable
from .space import space_of
from .table import Array, File, ReadOptions, Table, as_tensor, as_text, is_float

Keys = tuple[str | int, ...]  # the way to a value; a number is a place in a list

_MAPPINGS = weakref.WeakValueDictionary[File, np.memmap]()
_UNREAD = np.array(None)  # an array that is not dense, or holds neither numbers nor text
_TANGENT = "tangent"  # in place of the manifold, for hypll's tangent vectors
_MODULE_PARTS = ("_modules", "_parameters", "_buffers")  # left out of keys, as in a state_dict
# By their own names and those of their storages. Quantised values are only passed over.
_DTYPES = {n: one for n, one in vars(torch).items() if type(one) is torch.dtype and n[0] != "q"}
_DTYPES |= {"complexfloat": torch.cfloat, "complexdouble": torch.cdouble}
_DTYPES |= {"char": torch.int8, "qint32": torch.int32}


class StandIn:
    """An object that was not built, or a call that was not made."""

    name: ClassVar[str] = ""  # such as "argparse.Namespace"
    arguments: tuple[Any, ...]
    items: Any = None  # if the file fills it as a dict or as a list
    state: Any = None

    def __new__(cls, *arguments: Any, **_: Any) -> StandIn:
        made = super().__new__(cls)
        made.arguments = arguments
        return made

    def __call__(self, *arguments: Any) -> StandIn:
        return type(self)(*arguments)

    def __setstate__(self, state: Any) -> None:
        self.state = state

    def __setitem__(self, key: Any, value: Any) -> None:
        self.items = self.items or {}
        self.items[key] = value

    def extend(self, values: list[Any]) -> None:
        self.items = self.items or []
        self.items += values


class _Storage:
    """The values of a tensor, which a torch file holds apart from its pickle."""

    def __init__(self, kind: str, count: int) -> None:
        self.dtype = _DTYPES.get(kind.split(".")[-1].removesuffix("Storage").lower(), torch.uint8)
        self.size = count * self.dtype.itemsize
        self.content: Callable[[], np.ndarray]  # its bytes, once it is known where they are


class _Inert(pickle.Unpickler):
    def __init__(self, file: IO[bytes]) -> None:
        super().__init__(file, encoding="latin-1")  # Python 2 wrote bytes as text
        self.storages: dict[str, _Storage] = {}

    def find_class(self, module: str, name: str) -> Any:
        if (module, name) == ("collections", "OrderedDict"):
            return OrderedDict
        if (module, name) == ("_codecs", "encode"):  # how protocol 2 writes bytes
            return lambda text, _: text.encode("latin-1")
        if name == "getattr":  # and a class inside a class
            return lambda _, inner: self.find_class("", inner)
        if module.startswith("numpy.") and name == "scalar":
            return lambda dtype, data: _numpy_array(data, dtype, ()).item()
        return type("StandIn", (StandIn,), {"name": f"{module}.{name}"})

    def persistent_load(self, reference: Any) -> Any:
        if reference[0] == "module":  # the legacy format stores a module's class with its source
            return reference[1]
        _, kind, key, _, count, *views = reference
        if any(views):
            raise FileError("it has views of storages, as before torch 1.0; save it again")
        return self.storages.setdefault(key, _Storage(kind.name, count))


def read_torch(file: File, options: ReadOptions) -> Table:
    with file.path.open("rb") as raw:
        root = _load_legacy(file, raw) if raw.peek(1).startswith(b"\x80") else _load_zip(file, raw)
    entries = _dotted(found := _walk(root))
    # A short list, such as one of losses, is no rival to the only matrix.
    longest = max((key for keys in found for key in keys if type(key) is int), default=0)
    is_alone = [len(entries[name]) > longest for name in matrices(entries)] == [True]
    is_alone &= not any(type(keys[-1]) is int and found[keys].ndim == 2 for keys in found if keys)
    is_settled = is_alone if options.key is None else options.key in entries
    table = choose(entries if is_settled else _dotted(_join_batches(found)), "torch", options)
    if manifold := getattr(table.rows, "manifold", None):
        table = replace(table, space=_space(manifold))
    again = getattr(table.rows, "map_again", None)
    return table if again is None else left_on_disk(table, file, again)


def _load_legacy(file: File, raw: IO[bytes]) -> Any:
    """Three pickles of header, the content, the storages' keys, and then each after its length."""
    for _ in range(4):
        root = (reader := _Inert(raw)).load()
    keys, start = _Inert(raw).load(), raw.tell()
    for storage in map(reader.storages.__getitem__, keys):
        storage.content = partial(_mapped, file, start + 8, storage.size)
        start += 8 + storage.size
    return root


def _load_zip(file: File, raw: IO[bytes]) -> Any:
    archive = zipfile.ZipFile(raw)
    members = {member.filename.partition("/")[2]: member for member in archive.infolist()}
    if "constants.pkl" in members:
        raise FileError("it is a TorchScript program; save its state_dict() with torch.save")
    for member in members.values():
        if not member.CRC:  # torch can leave it out, and zipfile checks only one that is there
            del member.CRC
    if "byteorder" in members and archive.read(members["byteorder"]) != b"little":
        raise FileError("it is big-endian; load it with torch and save it again")
    packed = (one for one in members.values() if one.compress_type != zipfile.ZIP_STORED)
    check_loadable(sum(one.file_size for one in {members["data.pkl"], *packed}))
    root = (reader := _Inert(archive.open(members["data.pkl"]))).load()
    for key, storage in reader.storages.items():
        if (member := members[f"data/{key}"]).compress_type == zipfile.ZIP_STORED:
            # A member's own header has 30 bytes, and ends with the lengths of two more fields.
            raw.seek(member.header_offset)
            start = member.header_offset + 30 + sum(struct.unpack("<26xHH", raw.read(30)))
            storage.content = partial(_mapped, file, start, member.file_size)
        else:
            storage.content = np.frombuffer(archive.read(member), np.uint8).view
    return root


def _mapped(file: File, start: int, size: int) -> np.ndarray:
    """All parts of a file that are in use share one mapping."""
    if start + size > file.size:
        raise FileError("it is cut short")
    if (whole := _MAPPINGS.get(file)) is None:
        whole = _MAPPINGS[file] = np.memmap(file.path, mode="r")
    return whole[start : start + size]


def _space(manifold: Any) -> dict[str, Any]:
    if manifold is _TANGENT:
        return {"fault": "it holds hypll's tangent vectors, which are no points"}
    state, prefix = _dotted(_walk(manifold)), ""
    while manifold.name.endswith(".Scaled"):
        manifold, prefix = manifold.state["_modules"]["base"], f"{prefix}base."
    if "c.value" in state:  # hypll computes c by any function of that
        strategy = manifold.state["_modules"]["c"].state["constraining_strategy"].name
        if not strategy.endswith(".softplus"):
            return {"fault": f"its curvature is computed by {strategy}, which is not run"}
    return space_of(manifold.name.rpartition(".")[2], prefix, state)


def _walk(root: Any) -> dict[Keys, Array]:
    """Every array, number, and list of labels or numbers, the outermost first."""
    found: dict[Keys, Array] = {}
    queue: deque[tuple[Keys, Any]] = deque([((), root)])
    seen = {}  # a pickle may hold cycles; the values stay alive, so that no id is used again
    while queue:
        keys, original = queue.popleft()
        if id(original) not in seen:
            seen[id(original)] = original, _plain(original)
        elif not isinstance(seen[id(original)][1], Array):
            continue
        value = seen[id(original)][1]
        if isinstance(value, Array):
            found.setdefault(keys, value)
            if hasattr(value, "manifold"):  # its curvature may be that of a plain copy too
                queue.append(((*keys, "manifold"), value.manifold))
        elif isinstance(value, dict):
            for place, (key, item) in enumerate(value.items()):
                name = str(place if isinstance(key, StandIn) else key)
                queue.append((keys if name in _MODULE_PARTS else (*keys, name), item))
        elif isinstance(value, list | tuple):
            step = int if isinstance(value, list) else str
            queue.extend(((*keys, step(place)), item) for place, item in enumerate(value))
    return found


def _plain(value: Any) -> Any:
    """An array if it stands for one, and otherwise what it holds."""
    if isinstance(value, StandIn):
        value = _contents(value)
    if type(value) in (int, float):
        return np.array(value)
    if isinstance(value, dict):  # a vocabulary gives each name its row
        rows = [row for key, row in value.items() if type(row) is int and type(key) in (str, int)]
        if not value or sorted(rows) != list(range(len(value))):
            return value
        value = sorted(value, key=value.__getitem__)
    if isinstance(value, list | tuple) and (kinds := set(map(type, value))):
        if kinds <= {float, int, bool}:
            return np.array(value)
        if float in kinds and kinds <= {float, int, type(None)}:
            return np.array(value, float)
        if kinds <= {str, bytes, int}:
            return np.array(value, object)
    return value


def _contents(made: StandIn) -> Any:
    """What the call would have built, if that is an array, and else what the object holds."""
    (module, _, name), state, arguments = made.name.rpartition("."), made.state, made.arguments
    if module.startswith("numpy.") and name == "_reconstruct":
        shape, dtype, is_fortran, data = state[-4:]  # the data of objects are a list
        order = "F" if is_fortran else "C"
        return data if isinstance(data, list) else _numpy_array(data, dtype, shape, order)
    if module.startswith("numpy.") and name == "_frombuffer":
        return _numpy_array(*arguments[:4]) if len(arguments[2]) < 3 else _UNREAD
    if name.startswith("_rebuild_") or (name == "partial" and len(arguments) > 4):
        return _tensor(name, arguments)
    if isinstance(state, tuple) and len(state) == 2 and isinstance(state[1], dict):  # with slots
        return {**(state[0] or {}), **state[1]}
    if isinstance(state, dict) and module.startswith("hypll.") and "man_dim" in state:
        return {"tensor": _points(state)}
    # The order of a set is not that of the rows, and pandas keeps its columns as rows.
    if name in ("set", "frozenset") or module.partition(".")[0] == "pandas":
        return _UNREAD
    return made.items or (state if isinstance(state, dict) else arguments)


def _numpy_array(data: Any, dtype: StandIn, shape: Any, order: Any = "C") -> np.ndarray:
    """Of numbers or text. NumPy's own way to rebuild an array trusts the file."""
    if not re.fullmatch(r"[biufUS][1-9]\d*", str(dtype.arguments[0])):
        return _UNREAD
    data = data.encode("latin-1") if isinstance(data, str) else b"" if 0 in shape else data
    return np.frombuffer(data, dtype.state[1] + dtype.arguments[0]).reshape(shape, order=order)


def _tensor(function: str, arguments: tuple[Any, ...]) -> Any:
    """What one of torch's `_rebuild_` functions gives."""
    if function == "partial":  # geoopt's: the arguments of a parameter or a subclass, and four more
        data = arguments[0] if isinstance(arguments[0], StandIn) else arguments[0](*arguments[2])
        return _points({"tensor": data, "manifold": arguments[-2]})
    if function.startswith(("_rebuild_parameter", "_rebuild_from_type", "_rebuild_device")):
        if isinstance(state := arguments[-1], dict) and "man_dim" in state:  # hypll's
            return _points(state)
        return _plain(arguments[0](*arguments[2]) if "from_type" in function else arguments[0])
    if not function.startswith("_rebuild_tensor"):
        return _UNREAD
    storage, offset, shape, strides = arguments[:4]
    dtype = _DTYPES[arguments[6].name.split(".")[-1]] if "v3" in function else storage.dtype

    def view() -> Tensor:  # as_strided refuses to reach beyond the storage
        return as_tensor(storage.content()).view(dtype).as_strided(shape, strides, offset)

    if 0 in shape:
        return torch.empty(shape, dtype=dtype, device="cpu")
    if isinstance(arguments[-1], dict) and arguments[-1].get("neg"):
        return -view()
    tensor: Any = view()
    tensor.map_again = view
    return tensor


def _points(parts: dict[str, Any]) -> Any:
    """A tensor with a point in each row, which carries the manifold."""
    points: Any = _plain(parts["tensor"])
    if points is _UNREAD:
        return points
    if parts.get("man_dim", -1) not in (-1, points.ndim - 1):
        points = points.movedim(parts["man_dim"], -1)
    points.manifold = _TANGENT if "manifold_points" in parts else parts["manifold"]
    return points


def _dotted(found: dict[Keys, Array]) -> dict[str, Array]:
    return {".".join(map(str, keys)): value for keys, value in found.items()}


def _join_batches(found: dict[Keys, Array]) -> dict[Keys, Array]:
    """With `a.*.b` in place of `a.0.b`, `a.1.b` and so on, where those are alike."""
    lists: dict[Keys, dict[Any, Keys]] = {}
    for keys in found:
        if (at := next((at for at, key in enumerate(keys) if type(key) is int), None)) is not None:
            lists.setdefault((*keys[:at], "*", *keys[at + 1 :]), {})[keys[at]] = keys
    entries = dict(found)
    for pattern, members in lists.items():
        if len(members) > 1 and max(members) == len(members) - 1:
            whole = _join([found[members[place]] for place in sorted(members)])
            if whole is not None:
                entries[pattern] = whole
                for keys in members.values():
                    del entries[keys]
    return entries


def _join(parts: list[Array]) -> Any:
    """Batches of rows, single rows, or batches of labels. None for anything else."""
    if not all(map(is_float, parts)):
        are_labels = all(part.ndim == 1 for part in parts)
        return _plain([label for part in parts for label in part.tolist()]) if are_labels else None
    manifolds = [getattr(part, "manifold", None) for part in parts]
    spaces = {str(one and _space(one)) for one in set(manifolds)}
    # A last batch of one row may have been squeezed, unless it could be a value for each row.
    first, last = parts[0], parts[-1]
    if first.ndim == 2 and last.shape == first.shape[1:] != first.shape[:1]:
        parts = [*parts[:-1], last[None]]
    kinds = {(part.ndim, *part.shape[-1:]) for part in parts}
    if len(kinds) > 1 or len(spaces) > 1 or parts[0].ndim not in (1, 2):
        return None
    check_loadable(8 * sum(math.prod(part.shape) for part in parts))
    whole: Any = torch.vstack([p if isinstance(p, Tensor) else as_tensor(p) for p in parts])
    whole.manifold = manifolds[0]
    return whole


def read_gensim(file: File, options: ReadOptions) -> Table:
    """A pickle, with large arrays in files beside it. gensim's own `load` would run it."""
    check_loadable(file.size)
    with file.path.open("rb") as raw:
        model, parts = _Inert(raw).load(), ""
    space = {"c": 1.0, "coordinates": "ball"} if "poincare" in model.name else {}
    if "Doc2Vec" in model.name:
        raise FileError("it holds vectors of documents and of words; save model.dv or model.wv")
    for part in ("kv", "wv"):  # where a whole model keeps its vectors
        if isinstance(model.state.get(part), StandIn):
            model, parts = model.state[part], f".{part}"
    state, apart = model.state, model.state.get("__numpys", ())
    key = "syn0" if "syn0" in state or "syn0" in apart else "vectors"
    if key in apart:
        table = _read_beside(file.name, f"{parts}.{key}")
    elif isinstance(state.get(key), StandIn):
        table = choose({"": _plain(state[key])}, "gensim", ReadOptions())
    else:
        raise FileError("it holds no vectors; save them with save_word2vec_format")
    words = state.get("index_to_key", state.get("index2word", []))
    used = [row for row, word in enumerate(words) if word is not None]  # the others are spare
    if len(words) > len(table) or (not words and "index_to_key" not in state):
        raise FileError(f"it has {len(words):,} keys for {len(table):,} vectors")
    rows = table.rows if len(used) == len(table) else table.rows[np.array(used, np.int64)]
    return Table(rows, "gensim", as_text([words[row] for row in used]), space=space)


def _read_beside(name: str, array: str) -> Table:
    """gensim writes .npz beside a file that it compresses, and otherwise .npy."""
    unpacked = re.sub(r"\.(?:gz|bz2|xz)$", "", name)
    packed, plain = f"{name}{array}.npz", f"{unpacked}{array}.npy"
    for beside, read in ((packed, read_npz), (plain, read_npy)):
        if Path(beside).is_file():
            return read(File(beside), ReadOptions())
    missing = plain if unpacked == name else packed
    raise FileError(f"gensim saved its vectors in {missing}; put that file beside it")
