"""Binary formats, told apart by content."""

import argparse
import bz2
import collections
import dataclasses
import gc
import gzip
import lzma
import os
import pickle
import subprocess
import tempfile
import zipfile
from pathlib import Path

import geoopt
import numpy as np
import pytest
import safetensors.torch
import torch

from torch_hypcore.io import FileError, ReadOptions, limits, read
from torch_hypcore.io.table import Blocks

X = torch.rand(7, 3, generator=torch.Generator().manual_seed(0)) - 0.5
NAMES = ["dog", "café", "cat", "bird", "fox", "ant", "bee"]


class AttributeDict(dict):
    pass


class Runs:
    def __init__(self, function, *arguments):
        self.call = function, arguments

    def __reduce__(self):
        return self.call


@pytest.fixture
def path(tmp_path):
    return tmp_path / "misleading.csv"


@pytest.fixture(params=["zip", "legacy"])
def save(request, path):
    return lambda value: torch.save(
        value, path, _use_new_zipfile_serialization=request.param == "zip"
    )


def load(path, **options):
    return read(str(path), ReadOptions(**options))


def rows(path, **options):
    return load(path, **options).take(slice(None))


def write(path, save, *arrays, **named):
    with path.open("wb") as file:
        save(file, *arrays, **named)


def word2vec(end=b""):
    pairs = zip(NAMES, X.numpy(), strict=True)
    return b"7 3\n" + b"".join(name.encode() + b" " + row.tobytes() + end for name, row in pairs)


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("dtype", ["<f2", ">f2", "<f4", ">f4", "<f8", ">f8", "longdouble"])
def test_npy_is_read_by_parts_in_any_layout(path, dtype, order):
    array = X.numpy().astype(dtype, order=order)
    write(path, np.save, array)
    table = load(path)
    assert isinstance(table.rows, Blocks)
    assert table.take(slice(2, 5)).tolist() == array[2:5].tolist()
    assert table.take(torch.tensor([6, 0])).tolist() == array[[6, 0]].tolist()


@pytest.mark.parametrize(
    ("array", "message"),
    [
        (np.zeros(5), r"shape \(5,\)"),
        (np.zeros((2, 3, 4)), r"shape \(2, 3, 4\)"),
        (np.zeros((5, 2), int), "int64"),
        (np.zeros((5, 2), complex), "complex"),
        (np.array([{}]), "pickled objects"),
    ],
)
def test_other_arrays_are_refused(path, array, message):
    write(path, np.save, array)
    with pytest.raises(FileError, match=message):
        load(path)


def test_appended_arrays_are_not_read_in_part(path):
    write(path, lambda file: [np.save(file, X.numpy()) for _ in range(2)])
    with pytest.raises(FileError, match="after its first array"):
        load(path)


@pytest.mark.parametrize("savez", [np.savez, np.savez_compressed])
def test_npz(path, savez):
    write(path, savez, x=X.numpy(), names=NAMES, ids=np.arange(7), junk=np.array([{}]))
    assert rows(path).equal(X)
    assert load(path).labels == NAMES
    assert load(path, labels_from="ids").labels == list("0123456")


@pytest.mark.parametrize("form", ["npz", "torch", "safetensors"])
def test_a_choice_needs_a_key(path, form):
    tensors = {"first": X, "second": -X}
    if form == "npz":
        write(path, np.savez, **{name: value.numpy() for name, value in tensors.items()})
    else:
        (torch.save if form == "torch" else safetensors.torch.save_file)(tensors, path)
    with pytest.raises(FileError, match=r"'first' \[7, 3\], 'second' \[7, 3\].*--key"):
        load(path)
    with pytest.raises(FileError, match=r"--key third is not in it.*'first'"):
        load(path, key="third")
    assert rows(path, key="second").equal(-X)


def test_safetensors_keeps_bfloat16(path):
    safetensors.torch.save_file({"x": X.bfloat16(), "bias": X[0].clone()}, path)
    assert rows(path).equal(X.bfloat16())


@pytest.mark.parametrize(
    "value",
    [
        X,
        [X],
        torch.nn.Parameter(X),
        X.t().contiguous().t(),
        {"embeddings": X, "model": {"weight": X}, "epoch": 3},
        {"args": argparse.Namespace(out=Path("run"), steps=range(3)), "best": np.float64(1), 0: X},
        {"counts": collections.defaultdict(list, a=[1]), "settings": AttributeDict(x=X)},
        {"x": np.asfortranarray(X.numpy())},
    ],
    ids=range(8),
)
def test_the_one_matrix_of_a_checkpoint_is_found(path, save, value):
    save(value)
    assert rows(path).equal(X)
    assert not rows(path).requires_grad


@pytest.mark.parametrize(
    "labels",
    [
        NAMES,
        np.array(NAMES),
        np.array(NAMES, object),
        list(np.array(NAMES)),
        {name: NAMES.index(name) for name in sorted(NAMES)},
    ],
    ids=["list", "array", "objects", "scalars", "vocabulary"],
)
def test_labels_of_a_checkpoint(path, save, labels):
    save({"x": X, "objects": labels, "splits": ["train", "test"]})
    assert load(path).labels == NAMES


def test_two_lists_of_labels_are_a_choice(path, save):
    save({"x": X, "a": NAMES, "b": NAMES[::-1], "short": NAMES[:2]})
    assert load(path).labels is None
    assert "--labels-from" in load(path).why_no_labels
    assert load(path, labels_from="b").labels == NAMES[::-1]
    with pytest.raises(FileError, match="not one label for each"):
        load(path, labels_from="short")


@pytest.mark.parametrize("kind", [geoopt.ManifoldParameter, geoopt.ManifoldTensor])
@pytest.mark.parametrize("wrap", [lambda ball: ball, geoopt.Scaled], ids=["plain", "scaled"])
def test_a_geoopt_tensor_brings_its_manifold(path, kind, wrap):
    torch.save({"model": {"x": kind(X, manifold=wrap(geoopt.PoincareBall(0.5)))}}, path)
    table = load(path, key="model.x")
    assert table.take(slice(None)).equal(X)
    assert table.space == {"c": geoopt.PoincareBall(0.5).c.item(), "coordinates": "ball"}


def test_a_whole_model_has_the_keys_of_its_state_dict(path):
    model = torch.nn.Sequential(torch.nn.Embedding.from_pretrained(X), torch.nn.Linear(3, 2))
    torch.save(model, path)
    assert rows(path, key="0.weight").equal(X)


@pytest.mark.parametrize(
    ("value", "how"),
    [
        (torch.nn.Embedding.from_pretrained(X), {"_use_new_zipfile_serialization": False}),
        (X, {"pickle_protocol": 4}),
        (X, {"pickle_protocol": 5, "_use_new_zipfile_serialization": False}),
        ({"x": X, "bytes": b"1"}, {"pickle_protocol": 3}),
    ],
    ids=range(4),
)
def test_what_the_safe_loader_of_torch_refuses_is_read(path, value, how):
    torch.save(value, path, **how)
    assert rows(path).equal(X)


def test_a_torchscript_program_is_not_loaded(path):
    torch.save(X, path)
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("misleading/constants.pkl", pickle.dumps(()))
    with pytest.raises(FileError, match="TorchScript"):
        load(path)


@pytest.mark.parametrize(
    ("member", "change", "message"),
    [("data/0", lambda old: old[:-4], "damaged"), ("byteorder", lambda _: b"big", "big-endian")],
)
def test_a_tensor_is_read_only_from_its_own_bytes(path, member, change, message):
    torch.save({"x": X, "after": torch.ones(9)}, path)
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, change(content) if name.endswith(member) else content)
    with pytest.raises(FileError, match=message):
        load(path)


def test_a_checkpoint_runs_no_code(path, save, tmp_path):
    marker = tmp_path / "marker"

    class Touch:
        def __reduce__(self):
            return open, (str(marker), "w")

    save({"x": X, "extra": Touch()})
    assert rows(path).equal(X)
    assert not marker.exists()


def test_what_the_program_allows_for_its_own_files_is_not_run(path, save, tmp_path):
    save({"x": X, "extra": Runs(Path.touch, tmp_path / "marker")})
    with torch.serialization.safe_globals([Path.touch, type(tmp_path), getattr]):
        allowed = set(torch.serialization.get_safe_globals())
        assert rows(path).equal(X)
        assert set(torch.serialization.get_safe_globals()) == allowed
    assert not (tmp_path / "marker").exists()


@pytest.mark.parametrize("function", [os.system, subprocess.getoutput, exec])
def test_no_pickle_runs_a_command(path, save, tmp_path, function):
    from gensim.models import KeyedVectors

    marker = tmp_path / "marker"
    extra = Runs(function, f"open({str(marker)!r}, 'w')" if function is exec else f"touch {marker}")
    save({"x": X, "extra": extra})
    assert rows(path).equal(X)
    vectors = KeyedVectors(3)
    vectors.add_vectors(NAMES, X.numpy())
    vectors.extra = extra
    vectors.save(str(path))
    assert rows(path).equal(X)
    assert not marker.exists()


def test_a_temporary_copy_lasts_as_long_as_its_table(path, tmp_path, monkeypatch):
    (scratch := tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    WRITERS["npy"](path)
    path.write_bytes(gzip.compress(path.read_bytes()))
    table = dataclasses.replace(load(path), labels=NAMES)
    gc.collect()
    assert table.take(slice(None)).equal(X)
    del table
    with pytest.raises(FileError):
        load(path, columns="1")
    assert not list(scratch.iterdir())


def test_a_cycle_ends(path, save):
    cycle = [X]
    cycle.append(cycle)
    save(cycle)
    assert rows(path).equal(X)


@pytest.mark.parametrize("end", [b"", b"\n"])
def test_word2vec_binary(path, end):
    path.write_bytes(word2vec(end))
    assert rows(path).equal(X)
    assert load(path).labels == NAMES


@pytest.mark.parametrize("header", [b"6 3", b"8 3", b"7 2", b"7 4", b"999999999999 3"])
def test_word2vec_binary_must_match_its_header(path, header):
    path.write_bytes(header + word2vec()[3:])
    with pytest.raises(FileError, match="line 1 announces"):
        load(path)


WRITERS = {
    "npy": lambda path: write(path, np.save, X.numpy()),
    "npz": lambda path: write(path, np.savez, X.numpy()),
    "torch": lambda path: torch.save(X, path),
    "legacy": lambda path: torch.save(X, path, _use_new_zipfile_serialization=False),
    "safetensors": lambda path: safetensors.torch.save_file({"x": X}, path),
    "word2vec": lambda path: path.write_bytes(word2vec()),
}


@pytest.mark.parametrize("module", [gzip, bz2, lzma])
@pytest.mark.parametrize("form", [*WRITERS, "text"])
def test_any_format_may_be_compressed(path, form, module):
    WRITERS.get(form, lambda path: np.savetxt(path, X))(path)
    path.write_bytes(module.compress(path.read_bytes()))
    assert rows(path).tolist() == X.tolist()


@pytest.mark.parametrize("form", WRITERS)
def test_a_file_cut_short_is_refused(path, form):
    WRITERS[form](path)
    content = path.read_bytes()
    for size in (len(content) - 1, len(content) // 2, 20):
        path.write_bytes(content[:size])
        with pytest.raises(FileError, match=path.name):
            load(path)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (pickle.dumps([1.0]), "a pickle"),
        (b"\xd0\xcf\x11\xe0....", "Office"),
        (b"version https://git-lfs.github.com/spec/v1\nsize 12\n", "Git LFS"),
        (np.random.default_rng(0).bytes(999), "binary"),
    ],
    ids=range(4),
)
def test_other_formats_are_named(path, content, message):
    path.write_bytes(content)
    with pytest.raises(FileError, match=message):
        load(path)


def test_a_flag_for_another_format_is_not_ignored(path):
    WRITERS["npy"](path)
    with pytest.raises(FileError, match="--columns does not apply"):
        load(path, columns="1-2")


def test_only_formats_that_are_read_by_parts_may_pass_half_of_memory(path, monkeypatch):
    monkeypatch.setattr(limits, "memory", lambda: 2000)
    monkeypatch.setitem(globals(), "X", X.repeat(1, 100))
    for form in ("npy", "torch", "legacy", "safetensors"):
        WRITERS[form](path)
        assert rows(path).equal(X)
    monkeypatch.undo()
    monkeypatch.setattr(limits, "memory", lambda: 100)
    for form in ("npz", "word2vec"):
        WRITERS[form](path)
        with pytest.raises(FileError, match="half of the memory"):
            load(path)
    path.write_text("0.5,0.25\n" * 4)
    with pytest.raises(FileError, match="a sixth of the memory"):
        load(path)


def test_extreme_compression_is_refused(path, monkeypatch):
    monkeypatch.setattr(limits, "_ANY_RATIO_BELOW", 1000)
    path.write_bytes(gzip.compress(bytes(10**6)))
    with pytest.raises(FileError, match="unpacks to over"):
        load(path)
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("x.npy", bytes(10**6))
    with pytest.raises(FileError, match="unpacks to over"):
        load(path)
