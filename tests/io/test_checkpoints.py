"""What else people keep in checkpoints, and the files of gensim and MATLAB."""

import collections
import os
import zipfile

import geoopt
import h5py
import numpy as np
import pytest
import safetensors.torch
import scipy.io
import torch
from hypll.manifolds.poincare_ball import Curvature, PoincareBall

from torch_hypcore.io import FileError, load, read

X = torch.rand(7, 3, generator=torch.Generator().manual_seed(0)) - 0.5
NAMES = ["dog", "café", "cat", "bird", "fox", "ant", "beetle"]


class Settings(dict):
    pass


class History(list):
    pass


@pytest.fixture
def path(tmp_path):
    return tmp_path / "saved"


@pytest.mark.parametrize("is_zip", [True, False])
@pytest.mark.parametrize("protocol", [2, 3, 4, 5])
def test_other_objects_are_passed_over(path, protocol, is_zip):
    others = {
        "log": np.array([]),
        "recent": collections.deque([0.5, 0.25], maxlen=5),
        "settings": Settings(rate=0.1),
        "history": History([1, 2]),
        "seen": {1, 2},
        "bytes": b"",
        "losses": [torch.rand(4), torch.rand(4)],
        "sparse": torch.eye(3).to_sparse(1),
        "names": np.array(NAMES),
    }
    torch.save(
        {"w": X, **others}, path, pickle_protocol=protocol, _use_new_zipfile_serialization=is_zip
    )
    found = load(path)
    assert (found.rows.tolist(), found.labels) == (X.tolist(), NAMES)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float64, torch.float8_e5m2])
@pytest.mark.parametrize(
    "view",
    [lambda x: x, lambda x: x.T, lambda x: x[2::2, 1:], lambda x: x[:1].expand(4, 3)],
    ids=["plain", "transposed", "sliced", "expanded"],
)
def test_any_view_and_dtype_is_read_as_torch_reads_it(path, view, dtype):
    torch.save(view(X.to(dtype)), path)
    right = torch.load(path, weights_only=True).double()
    assert load(path).rows.double().equal(right)
    assert read(str(path)).take(torch.tensor([2, 0, 2])).double().equal(right[[2, 0, 2]])


@pytest.mark.parametrize("method", [zipfile.ZIP_DEFLATED, zipfile.ZIP_STORED])
def test_a_repacked_checkpoint_holds_the_same_rows(path, method):
    torch.save({"bias": X[0] + 1, "w": X}, path)
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile(path, "w", method) as archive:
        for name in sorted(members, reverse=True):
            archive.writestr(name, members[name])
    assert load(path).rows.equal(X)


@pytest.mark.parametrize(
    "value",
    [
        list(X.split(3)),
        list(X),
        X.tolist(),
        [part.numpy() for part in X.split(2)],
        {"batches": list(X.split(3)), "epoch": 3},
        [(part, torch.arange(len(part))) for part in X.split(4)],
    ],
    ids=range(6),
)
def test_a_list_of_batches_is_joined(path, value):
    torch.save(value, path)
    assert load(path).rows.tolist() == X.tolist()


def test_batches_bring_their_labels_and_one_can_be_named(path):
    torch.save([{"x": X[i : i + 3], "name": NAMES[i : i + 3]} for i in (0, 3, 6)], path)
    assert (load(path).rows.tolist(), load(path).labels) == (X.tolist(), NAMES)
    assert load(path, key="1.x").rows.equal(X[3:6])


@pytest.mark.parametrize("value", [(X, -X), [X, X.T], {"0": X, "1": -X}], ids=range(3))
def test_what_is_no_list_of_batches_needs_a_key(path, value):
    torch.save(value, path)
    with pytest.raises(FileError, match="pass --key"):
        load(path)
    assert load(path, key="0").rows.equal(X)


@pytest.mark.parametrize("save", [torch.save, safetensors.torch.save_file])
@pytest.mark.parametrize(
    "manifold",
    [
        geoopt.PoincareBall(0.25),
        geoopt.Stereographic(-0.25),
        geoopt.Lorentz(4.0),
        PoincareBall(Curvature(float(np.log(np.expm1(0.25))), requires_grad=True)),
    ],
    ids=range(4),
)
def test_a_saved_curvature_is_read_if_it_can_only_be_that_of_the_rows(path, manifold, save):
    model = torch.nn.Embedding.from_pretrained(X)
    model.manifold = manifold
    save(dict(model.state_dict()), path)
    assert load(path).c == pytest.approx(0.25, rel=1e-6)
    assert load(path, c=0.5).c == 0.5
    for other in ({"decoder.c": torch.tensor(1.0)}, {"head": X.T.contiguous()}):
        save(dict(model.state_dict()) | other, path)
        with pytest.raises(FileError, match="which curvature"):
            load(path, key="weight")
        assert load(path, key="weight", c=0.25).c == 0.25


@pytest.mark.parametrize("c", [2, 2.0, torch.tensor(2), torch.tensor([2]), np.int64(2), [2]])
def test_a_curvature_may_be_a_whole_number(path, c):
    torch.save({"w": X, "config": {"c": c, "dim": 3}}, path)
    assert load(path).c == 2


def test_the_usual_curvature_is_no_obstacle(path):
    torch.save({"w": X, "v": X.T, **geoopt.PoincareBall().state_dict(), "k": 5.0}, path)
    assert load(path, key="w").space == {"c": 1.0, "coordinates": "ball"}


@pytest.mark.parametrize("form", ["npy", "torch", "safetensors"])
@pytest.mark.parametrize("change", ["cut", "written again"])
def test_a_file_that_changes_while_it_is_read_is_an_error(tmp_path, form, change):
    x, path = X.repeat(2000, 1), tmp_path / f"x.{form}"
    save = {
        "npy": lambda: np.save(path, x.numpy()),
        "torch": lambda: torch.save(x, path),
        "safetensors": lambda: safetensors.torch.save_file({"x": x}, path),
    }[form]
    save()
    table = read(str(path))
    if change == "cut":
        os.truncate(path, 200)
    else:
        save()
        os.utime(path, (0, 0))
    with pytest.raises(FileError, match=f"x.{form}: it changed while it was read"):
        table.take(slice(None))


@pytest.mark.parametrize("apart", [None, ["vectors"]])
def test_gensim_vectors(path, apart):
    from gensim.models import KeyedVectors

    vectors = KeyedVectors(3)
    vectors.add_vectors(NAMES, X.numpy())
    vectors.save(str(path), separately=apart)
    assert (load(path).rows.tolist(), load(path).labels) == (X.tolist(), NAMES)
    if apart:
        moved = path.with_name("saved.vectors.npy").rename(path.with_name("elsewhere"))
        with pytest.raises(FileError, match="put that file beside it"):
            load(path)
        moved.rename(path.with_name("saved.vectors.npy"))
        assert load(path).rows.equal(X)


@pytest.mark.parametrize("largest", [1, 2**20])
def test_whole_gensim_models(path, largest):
    from gensim.models import Word2Vec
    from gensim.models.poincare import PoincareModel

    poincare = PoincareModel([(name, "dog") for name in NAMES[1:]], size=3, negative=2)
    word2vec = Word2Vec([NAMES], vector_size=3, min_count=1, workers=1)
    for model, vectors in ((poincare, poincare.kv), (word2vec, word2vec.wv)):
        model.save(str(path), sep_limit=largest)
        found = load(path)
        assert (found.rows.tolist(), found.labels) == (
            vectors.vectors.tolist(),
            vectors.index_to_key,
        )


@pytest.mark.parametrize("names", [NAMES, np.array(NAMES, object)], ids=["chars", "cells"])
@pytest.mark.parametrize("packed", [False, True])
def test_matlab(path, names, packed):
    content = {"run": {"x": X.numpy()}, "names": names, "classes": np.ones((7, 1)), "steps": 5}
    scipy.io.savemat(path, content, appendmat=False, do_compression=packed)
    assert (load(path).rows.tolist(), load(path).labels) == (X.tolist(), NAMES)


def test_hdf5_and_matlab_7_3_which_stores_by_columns(path):
    with h5py.File(path, "w") as file:
        file["run/x"], file["names"] = X.numpy(), NAMES
    assert (load(path).rows.tolist(), load(path).labels) == (X.tolist(), NAMES)
    with h5py.File(path, "w", userblock_size=512) as file:
        file["x"] = X.T.numpy()
        file["x"].attrs["MATLAB_class"] = np.bytes_("single")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    assert load(path).rows.equal(X)
