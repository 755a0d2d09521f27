"""What `torch.save` and gensim's `save` write. Nothing that such a file names is imported or run.

Each class or function outside torch's own safe list is replaced by a stand-in, which only stores
what it is given. The arrays are then looked for among those.
"""

from __future__ import annotations

import math
import pickle
import re
import struct
import sys
import threading
import warnings
import zipfile
from collections import OrderedDict, deque
from dataclasses import replace
from pathlib import Path
from typing import IO, Any, ClassVar

import numpy as np
import torch
from torch import Tensor, serialization

from .arrays import choose, is_float, matrices, read_npy, read_npz
from .blocks import Array, FileError, Mapped, stamp
from .limits import check_loadable
from .saved_space import space_of
from .table import ReadOptions, Table, as_tensor, as_text

Keys = tuple[str | int, ...]  # the way to a value; a number is a place in a list

LEGACY_MAGIC = serialization.MAGIC_NUMBER.to_bytes(10, "little")
_SAFE_FROM = (2, 10)  # GHSA-53q9-r3pm-6pq6 and GHSA-63cw-57p8-fm3p
_MODULE_PARTS = ("_modules", "_parameters", "_buffers")  # left out of keys, as in a state_dict
_SAFE_LIST = threading.Lock()  # torch has one for the whole process


class StandIn:
    """An object that was not built, or a call that was not made."""

    name: ClassVar[str] = ""  # such as "argparse.Namespace"
    base: ClassVar[type | None] = None  # what the file treats it as, if as a dict, list or tensor
    arguments: tuple[Any, ...]
    state: Any = None

    def __new__(cls, *arguments: Any, **_: Any) -> Any:
        if cls.name == "torch._tensor._rebuild_from_type_v2":
            arguments[1].base = Tensor
        made = super().__new__(cls)
        made.arguments = arguments
        return made

    def __setstate__(self, state: Any) -> None:
        self.state = state

    def __setitem__(self, key: Any, value: Any) -> None:
        type(self).base = OrderedDict

    def append(self, value: Any) -> None:
        type(self).base = list

    def __call__(self, *arguments: Any) -> StandIn:
        return type(self)(*arguments)

    def __eq__(self, other: object) -> bool:
        # torch calls only what equals an entry of its list, and geoopt calls a functools.partial.
        return other is self or other is type(self)

    __hash__ = object.__hash__


class _Inert(pickle.Unpickler):
    """Gives stand-ins for everything. It reads gensim's files, and lists what torch's name."""

    def __init__(self, file: IO[bytes]) -> None:
        super().__init__(file, encoding="latin-1")  # Python 2 wrote bytes as text
        self.stand_ins: dict[str, type[StandIn]] = {}
        self.storages: list[str] = []  # their keys, in the order that torch loads them

    def find_class(self, module: str, name: str) -> type:
        from torch._utils import IMPORT_MAPPING, NAME_MAPPING  # from the names of Python 2

        path = ".".join(
            NAME_MAPPING.get((module, name), (IMPORT_MAPPING.get(module, module), name))
        )
        return self.stand_ins.setdefault(path, type("StandIn", (StandIn,), {"name": path}))

    def persistent_load(self, reference: Any) -> Any:
        self.storages.append(reference[2])
        return reference[1]

    def safe_list(self) -> list[Any]:
        """The stand-ins as torch takes them, which puts items only into plain dicts and lists."""

        def usable(stand_in: type[StandIn]) -> type:
            if (base := stand_in.base) is None or base is Tensor:
                return base or stand_in
            return type("Container", (), {"__new__": lambda *_: base()})

        return [(usable(stand_in), name) for name, stand_in in self.stand_ins.items()]


def read_torch(path: Path, options: ReadOptions) -> Table:
    if torch.__version__ < _SAFE_FROM:  # type: ignore[operator]
        raise FileError(
            f"torch {torch.__version__} cannot load a pickle safely; pip install 'torch>=2.10', "
            "or save the rows as safetensors or .npy"
        )
    written, (safe_list, first_offset) = stamp(path), _inspect(path)
    root, storages = _torch_load(path, safe_list, is_mapped=first_offset is not None)
    entries = _dotted(found := _walk(root))
    is_settled = len(matrices(entries)) == 1 if options.key is None else options.key in entries
    table = choose(entries if is_settled else _dotted(_join_batches(found)), "torch", options)
    if isinstance(manifold := getattr(rows := table.rows, "manifold", None), StandIn):
        fault = {"fault": "it holds hypll's tangent vectors, which are no points"}
        table = replace(table, space=fault if hasattr(rows, "is_tangent") else _space(manifold))
    if first_offset is None or not isinstance(rows, Tensor) or rows.is_neg():
        return table
    # Loading the pickle again for each block would be slow, so the rows are found by their offset.
    offset, size = rows.data_ptr() - storages[0].data_ptr() + first_offset, path.stat().st_size
    if not 0 <= offset < size:  # they were joined from batches
        return table
    dtype, layout = rows.dtype, (rows.shape, rows.stride())

    def load(path: Path) -> Tensor:
        storage = torch.UntypedStorage.from_file(str(path), False, size)[offset:]
        return torch.empty(0, dtype=dtype, device="cpu").set_(storage, 0, *layout)

    return replace(table, rows=Mapped(options.name, path, written, load, rows))


def _inspect(path: Path) -> tuple[list[Any], int | None]:
    """Its stand-ins, and where its first storage starts if the file can be mapped."""
    with path.open("rb") as file:
        if file.peek(1).startswith(b"\x80"):  # the legacy format, with three pickles as its header
            check_loadable(path.stat().st_size)
            for _ in range(4):
                (reader := _Inert(file)).load()
            return reader.safe_list(), None
        archive = zipfile.ZipFile(file)
        members = {member.filename.partition("/")[2]: member for member in archive.infolist()}
        if "constants.pkl" in members:
            raise FileError("it is a TorchScript program; save its state_dict() with torch.save")
        for member in members.values():
            if not member.CRC:  # torch can leave it out, and zipfile checks only one that is there
                del member.CRC
        check_loadable(members["data.pkl"].file_size)
        (reader := _Inert(archive.open(members["data.pkl"]))).load()
        order = archive.read(members["byteorder"]).decode() if "byteorder" in members else "little"
        # torch would map compressed bytes as they are, and goes by the name of a mapped file.
        is_packed = any(member.compress_type != zipfile.ZIP_STORED for member in members.values())
        if (
            is_packed
            or order != sys.byteorder
            or path.suffix == ".safetensors"
            or not reader.storages
        ):
            check_loadable(sum(member.file_size for member in members.values()))
            return reader.safe_list(), None
        # A member's own header has 30 bytes, and ends with the lengths of two more fields.
        file.seek(header := members[f"data/{reader.storages[0]}"].header_offset)
        return reader.safe_list(), header + 30 + sum(struct.unpack("<26xHH", file.read(30)))


def _torch_load(path: Path, safe_list: list[Any], is_mapped: bool) -> tuple[Any, list[Any]]:
    """What the file holds, and its storages in the order of loading."""
    storages = []

    def on_cpu(storage: Any, _device: str) -> Any:
        storages.append(storage)
        return storage

    with _SAFE_LIST, warnings.catch_warnings(), path.open("rb") as file:
        warnings.simplefilter("ignore")
        # What the program has allowed for its own files must not run for this one.
        allowed, source = serialization.get_safe_globals(), path if is_mapped else file
        serialization.clear_safe_globals()
        try:
            with serialization.safe_globals(safe_list):
                root = torch.load(
                    source, on_cpu, weights_only=True, mmap=is_mapped, encoding="latin-1"
                )
        except pickle.UnpicklingError as error:
            cause = str(error).split("\n\n")[-2:][0].strip()  # the rest advises an unsafe load
            raise FileError(
                f"torch cannot load it safely ({cause}); if you trust it, save its tensors again "
                "by themselves, with the default pickle_protocol"
            ) from None
        finally:
            serialization.add_safe_globals(allowed)
    return root, storages


def _space(manifold: StandIn) -> dict[str, Any]:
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
        elif isinstance(value, dict):
            for place, (key, item) in enumerate(value.items()):
                name = str(place if isinstance(key, Tensor | StandIn) else key)
                queue.append((keys if name in _MODULE_PARTS else (*keys, name), item))
        elif isinstance(value, list | tuple):
            step = int if isinstance(value, list) else str
            queue.extend(((*keys, step(place)), item) for place, item in enumerate(value))
    return found


def _plain(value: Any) -> Any:
    """An array if it stands for one, and otherwise what it holds."""
    if isinstance(value, StandIn):
        value = _contents(value)
    if isinstance(value, Tensor):
        is_dense = value.layout == torch.strided and not (value.is_quantized or value.is_nested)
        if not is_dense or value.is_meta:
            return None
        return _points(vars(value)) if "man_dim" in vars(value) else value
    if type(value) in (int, float):
        return np.array(value)
    if isinstance(value, dict):  # a vocabulary gives each name its row
        rows = [row for key, row in value.items() if type(row) is int and type(key) in (str, int)]
        if not value or sorted(rows) != list(range(len(value))):
            return value
        value = sorted(value, key=value.__getitem__)
    if isinstance(value, list | tuple) and value:
        if all(isinstance(item, float | int) for item in value):
            return np.array(value)
        if all(isinstance(item, str | bytes | int) for item in value):
            return np.array(value, object)
    return value


def _contents(made: StandIn) -> Any:
    state, arguments = made.state, made.arguments
    if made.name.startswith("numpy.") and (array := _numpy_array(made)) is not None:
        return array
    if made.name == "functools.partial" and len(arguments) > 4:
        # geoopt's tensor: the arguments that rebuild a plain one, and four more.
        data = arguments[0] if isinstance(arguments[0], Tensor) else arguments[0](*arguments[2])
        return _points({"tensor": data, "manifold": arguments[-2]})
    if isinstance(state, tuple) and len(state) == 2 and isinstance(state[1], dict):  # with slots
        return {**(state[0] or {}), **state[1]}
    if isinstance(state, dict) and made.name.startswith("hypll.") and "man_dim" in state:
        return {"tensor": _points(state)}
    return state if isinstance(state, dict) else arguments


def _points(parts: dict[str, Any]) -> Tensor:
    """A tensor of its own, with a point in each row, that carries the manifold."""
    tensor = parts["tensor"].detach()
    points = tensor.movedim(parts.get("man_dim", -1), -1)
    points.manifold = parts["manifold"]
    if "manifold_points" in parts:
        points.is_tangent = True
    return points


def _numpy_array(made: StandIn) -> np.ndarray | list[Any] | None:
    """A list for an array of objects. NumPy's own way to rebuild one trusts the file."""
    if made.name.endswith("._reconstruct"):
        shape, dtype, is_fortran, data = made.state[-4:]
    elif made.name.endswith("._frombuffer"):
        (data, dtype, shape), is_fortran = made.arguments[:3], made.arguments[3] == "F"
    elif made.name.endswith(".scalar"):
        (dtype, data), shape, is_fortran = made.arguments, (), False
    else:
        return None
    if isinstance(data, StandIn):  # protocol 2 writes bytes as a call
        data = data.arguments[0] if data.arguments else b""
    if isinstance(data, list) or dtype.arguments[0][0] not in "biufUS":
        return data if isinstance(data, list) else None
    data = data.encode("latin-1") if isinstance(data, str) else data
    flat = np.frombuffer(data, dtype.state[1] + dtype.arguments[0])
    return flat.reshape(shape, order="F" if is_fortran else "C")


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
    kinds = {(part.ndim, *part.shape[-1:]) for part in parts}
    if len(kinds) > 1 or len(spaces) > 1 or parts[0].ndim not in (1, 2):
        return None
    check_loadable(8 * sum(math.prod(part.shape) for part in parts))
    whole: Any = torch.vstack([p if isinstance(p, Tensor) else as_tensor(p) for p in parts])
    whole.manifold = manifolds[0]
    return whole


def read_gensim(path: Path, options: ReadOptions) -> Table:
    """A pickle, with large arrays in files beside it. gensim's own `load` would run it."""
    check_loadable(path.stat().st_size)
    with path.open("rb") as file:
        model, parts = _Inert(file).load(), ""
    space = {"c": 1.0, "coordinates": "ball"} if "poincare" in model.name else {}
    for part in ("kv", "wv"):  # where a whole model keeps its vectors
        if isinstance(model.state.get(part), StandIn):
            model, parts = model.state[part], f".{part}"
    state, apart = model.state, model.state.get("__numpys", ())
    key = "syn0" if "syn0" in state or "syn0" in apart else "vectors"
    if key in apart:
        table = _read_beside(options.name, f"{parts}.{key}")
    elif isinstance(state.get(key), StandIn):
        table = choose({"": _plain(state[key])}, "gensim", ReadOptions())
    else:
        raise FileError("it holds no vectors; save them with save_word2vec_format")
    words = state.get("index_to_key", state.get("index2word", []))
    used = [row for row, word in enumerate(words) if word is not None]  # the others are spare
    if len(words) > len(table) or (not words and "index_to_key" not in state):
        raise FileError(f"it has {len(words):,} keys for {len(table):,} vectors")
    rows = table.rows if len(used) == len(table) else table.rows[np.array(used, np.int64)]
    labels = as_text([_plain(w) if isinstance(w, StandIn) else w for w in words if w is not None])
    return Table(rows, "gensim", labels, space=space)


def _read_beside(name: str, array: str) -> Table:
    """gensim writes .npz beside a file that it compresses, and otherwise .npy."""
    unpacked = re.sub(r"\.(?:gz|bz2|xz)$", "", name)
    packed, plain = f"{name}{array}.npz", f"{unpacked}{array}.npy"
    for beside, read in ((packed, read_npz), (plain, read_npy)):
        if Path(beside).is_file():
            return read(Path(beside), ReadOptions(name=beside))
    missing = plain if unpacked == name else packed
    raise FileError(f"gensim saved its vectors in {missing}; put that file beside it")
