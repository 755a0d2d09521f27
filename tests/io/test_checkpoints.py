"""What else people keep in checkpoints, and the files of gensim and MATLAB."""

import collections
import datetime
import enum
import gzip
import os
import sys
import zipfile
from pathlib import Path

import geoopt
import h5py
import numpy as np
import pandas as pd
import pytest
import safetensors.torch
import scipy.io
import torch
from hypll.manifolds.euclidean import Euclidean
from hypll.manifolds.poincare_ball import Curvature, PoincareBall
from hypll.tensors import ManifoldParameter, ManifoldTensor, TangentTensor

from torch_hypcore.geometry import pairwise_distance
from torch_hypcore.io import FileError, ReadOptions, load, read

X = torch.rand(7, 3, generator=torch.Generator().manual_seed(0)) - 0.5
NAMES = ["dog", "café", "cat", "bird", "fox", "ant", "beetle"]


class Settings(dict):
    class Inner:
        pass


class OnDevice:
    """As torch saves a tensor of XLA."""

    def __reduce__(self):
        return torch._utils._rebuild_device_tensor_from_numpy, (X.numpy(), X.dtype, "xla", False)


class History(list):
    pass


class Marked(torch.Tensor):
    pass


class Split(enum.Enum):
    TRAIN = 1


@pytest.fixture
def path(tmp_path):
    return tmp_path / "saved"


@pytest.mark.filterwarnings("ignore:ComplexHalf")
@pytest.mark.parametrize(("is_zip", "protocol"), [(True, 2), (False, 2), (True, 5)])
def test_other_objects_are_passed_over(path, is_zip, protocol):
    others = {
        "inner": Settings.Inner(),
        "permuted": np.zeros((2, 3, 4)).transpose(1, 0, 2),
        "no text": np.str_(""),
        "not in NumPy": torch.ones(1, dtype=torch.chalf),
        "metrics": pd.DataFrame({"loss": [0.5, 0.25], "accuracy": [0.5, 0.75]}),
        "not made": geoopt.ManifoldParameter(torch.ones(2, 2, device="meta")),
        "log": np.array([]),
        "recent": collections.deque([0.5, 0.25], maxlen=5),
        "settings": Settings(rate=0.1),
        "history": History([1, 2]),
        "seen": set(NAMES),
        "bytes": b"",
        "losses": [torch.rand(4), torch.rand(4)],
        "sparse": torch.eye(3).to_sparse(1),
        "names": np.array(NAMES),
        "keys": {Split.TRAIN: 1.5, np.int64(3): 2.5, Path("a"): 0.5},
        "subclass": torch.ones(2).as_subclass(Marked),
        "complex": torch.ones(2, 2, dtype=torch.complex64),
        "empty": torch.ones(0),
        "absent": torch.ones(2, 2, device="meta"),
        "random": np.random.default_rng(0),
        "day": datetime.date(2020, 1, 2),
    }
    how = {"_use_new_zipfile_serialization": is_zip, "pickle_protocol": protocol}
    torch.save({"w": X, **others}, path, **how)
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
        [X[:3].numpy(), X[:0].numpy(), X[3:].numpy()],
        [OnDevice()],
    ],
    ids=range(8),
)
def test_a_list_of_batches_is_joined(path, value):
    torch.save(value, path)
    assert load(path).rows.tolist() == X.tolist()


def test_no_part_of_a_list_is_lost(path):
    torch.save([*X.tolist(), [0.5, None, 0.5]], path)
    assert load(path).rows[7].isnan().tolist() == [False, True, False]
    for value in ([X[:3], X[3:5], X[5:].to_sparse()], {"rows": list(X), "head": torch.eye(3)}):
        torch.save(value, path)
        with pytest.raises(FileError, match="pass --key"):
            load(path)


def test_a_data_frame_is_not_read_by_its_columns(path):
    torch.save(pd.DataFrame(X.numpy()), path)
    with pytest.raises(FileError, match="no floating-point array"):
        load(path)


def test_a_plain_copy_of_a_parameter_has_its_curvature(path):
    parameter = geoopt.ManifoldParameter(X, manifold=geoopt.PoincareBall(0.5))
    torch.save({"rows": parameter.detach(), "parameter": parameter}, path)
    assert load(path).c == pytest.approx(0.5)


def test_a_negative_k_is_a_curvature_and_zero_is_flat(path):
    torch.save({"rows": X, "space": geoopt.Stereographic(-0.5), "search": {"k": -1}}, path)
    assert load(path).c == 0.5
    torch.save({"rows": X, "manifold": geoopt.Stereographic(0.0)}, path)
    with pytest.raises(FileError, match="flat"):
        load(path)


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


@pytest.mark.parametrize(
    "other",
    [{"word2id": {"a": 1, "b": 2, "c": 3}}, {"c": 3, "h": 32, "w": 32}, {"curv": -0.7}],
    ids=str,
)
def test_a_c_that_may_be_a_count_is_not_taken_for_the_curvature(path, other):
    torch.save({"rows": X, **other}, path)
    with pytest.raises(FileError, match="pass --c"):
        load(path)


def test_a_word_of_a_large_vocabulary_and_a_capital_c_are_no_curvature(path):
    counts = {"c": 4, **{f"word{place}": 7 for place in range(300)}}
    torch.save({"rows": X, "counts": counts, "C": 10.0}, path)
    assert load(path).c == 1


def test_a_positive_k_is_that_of_a_hyperboloid(path):
    torch.save({"rows": X, "manifold": geoopt.Lorentz(4.0).state_dict()}, path)
    assert load(path).space == {"c": 0.25, "coordinates": "hyperboloid"}


@pytest.mark.parametrize("batches", [1, 2])
def test_tangent_vectors_are_no_points(path, batches):
    ball = PoincareBall(Curvature(1.0))
    torch.save([TangentTensor(part, manifold=ball) for part in X.chunk(batches)], path)
    with pytest.raises(FileError, match="tangent"):
        load(path)


def test_the_curvature_of_one_shard_is_not_hidden_by_the_next(tmp_path):
    for place, c in enumerate([0.5, 1.0]):
        torch.save({"w": X, "v": X.T, "c": c}, tmp_path / f"{place}.pt")
    with pytest.raises(FileError, match="which curvature"):
        load(tmp_path, key="w")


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


def test_the_words_of_doc2vec_are_not_taken_for_its_documents(path):
    from gensim.models.doc2vec import Doc2Vec, TaggedDocument

    model = Doc2Vec([TaggedDocument(NAMES, ["pets"])], vector_size=3, min_count=1, workers=1)
    model.save(str(path))
    with pytest.raises(FileError, match=r"save model\.dv"):
        load(path)
    model.dv.save(str(path))
    assert load(path).labels == ["pets"]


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


@pytest.mark.parametrize("size", [512, 4096, 2**17])
def test_hdf5_after_a_user_block(path, size):
    with h5py.File(path, "w", userblock_size=size) as file:
        file["x"] = X.numpy()
    with path.open("r+b") as file:
        file.write(b"0.5,0.25\n")
    assert load(path).rows.equal(X)


@pytest.mark.parametrize("kind", ["char", "cell"])
def test_matlab_7_3_labels_and_curvature(path, kind):
    def put(name, value, kind):
        file[name] = np.transpose(value)
        file[name].attrs["MATLAB_class"] = np.bytes_(kind)
        return file[name].ref

    def chars(lines):
        return np.array([[ord(letter) for letter in line] for line in lines], "u2")

    with h5py.File(path, "w", userblock_size=512) as file:
        put("x", X.numpy(), "single")
        put("c", [[0.5]], "double")
        put("title", chars(["animals"]), "char")
        if kind == "char":
            put("names", chars(name.ljust(6) for name in NAMES), "char")
        else:
            cells = [[put(f"#refs#/{name}", chars([name]), "char")] for name in NAMES]
            put("names", np.array(cells, h5py.ref_dtype), "cell")
    found = load(path)
    assert (found.rows.tolist(), found.labels, found.c) == (X.tolist(), NAMES, 0.5)


def test_hdf5_reads_no_other_file(path, tmp_path):
    X.numpy().tofile(other := tmp_path / "other")
    with h5py.File(path, "w") as file:
        file.create_dataset("x", X.shape, "f4", external=[(str(other), 0, X.nbytes)])
    with pytest.raises(FileError, match="no arrays"):
        load(path)


@pytest.mark.parametrize("library", ["h5py", "scipy"])
def test_a_missing_library_is_named(path, library, monkeypatch):
    if library == "h5py":
        h5py.File(path, "w").close()
    else:
        scipy.io.savemat(path, {"x": X.numpy()}, appendmat=False)
    monkeypatch.setitem(sys.modules, "h5py" if library == "h5py" else "scipy.io", None)
    with pytest.raises(FileError, match=f"pip install {library}$"):
        load(path)


def test_a_checkpoint_without_checksums(path):
    torch.serialization.set_crc32_options(False)
    try:
        torch.save({"x": X, "names": NAMES}, path)
    finally:
        torch.serialization.set_crc32_options(True)
    assert (load(path).rows.tolist(), load(path).labels) == (X.tolist(), NAMES)


@pytest.mark.parametrize("before", [torch.ones(0), torch.ones(5, dtype=torch.int8), X[0]])
@pytest.mark.parametrize("rows", [X, X[2:], torch.complex(X, X).conj().imag], ids=range(3))
def test_rows_are_found_behind_other_tensors(path, before, rows):
    torch.save({"before": before, "x": rows, "after": torch.ones(9)}, path)
    assert load(path).rows.equal(rows)


@pytest.mark.skipif(sys.platform != "linux", reason="counts the entries of /proc")
def test_shards_hold_no_file_open(tmp_path):
    for place in range(5):
        torch.save({"x": X, "bias": X[0] + 1}, tmp_path / f"{place}.pt")
    before = len(os.listdir("/proc/self/fd"))
    table = read(str(tmp_path))
    assert table.take(slice(None)).equal(X.repeat(5, 1))
    assert len(os.listdir("/proc/self/fd")) <= before


def test_a_checkpoint_may_have_any_name(tmp_path):
    torch.save(X, path := tmp_path / "x.safetensors")
    assert load(path).rows.equal(X)


@pytest.mark.parametrize(
    ("manifold", "cause"),
    [
        (geoopt.Euclidean(), "Euclidean, which is not a hyperbolic"),
        (geoopt.Scaled(geoopt.Sphere(), 2), "Sphere, which is not a hyperbolic"),
        (geoopt.ProductManifold((geoopt.PoincareBall(), 3)), "not a hyperbolic"),
        (geoopt.StereographicProductManifold((geoopt.PoincareBall(), 3)), "not a hyperbolic"),
        (geoopt.SphereProjection(), "spherical"),
        (geoopt.Stereographic(0.5), "spherical"),
        (geoopt.Stereographic(0.0), "flat"),
        (Euclidean(), "not a hyperbolic"),
    ],
    ids=range(8),
)
def test_a_space_that_is_not_hyperbolic_is_refused_as_in_python(path, manifold, cause):
    is_hypll = isinstance(manifold, Euclidean)
    torch.save(
        (ManifoldTensor if is_hypll else geoopt.ManifoldParameter)(X, manifold=manifold), path
    )
    with pytest.raises(FileError, match=cause):
        load(path)
    with pytest.raises(ValueError, match=cause):
        pairwise_distance(X, X, manifold=manifold)
    assert load(path, c=0.5).rows.equal(X)


@pytest.mark.parametrize("saved", ["parameter", "batches", "state"])
@pytest.mark.parametrize(
    "manifold",
    [
        geoopt.Scaled(geoopt.PoincareBall(0.5), 3),
        geoopt.Scaled(geoopt.Scaled(geoopt.Stereographic(-0.5), 3, learnable=True), 0.5),
        geoopt.Scaled(geoopt.Lorentz(2.0), 3),
    ],
    ids=range(3),
)
def test_the_factor_of_a_scaled_manifold_counts(path, manifold, saved):
    is_lorentz = isinstance(manifold.base, geoopt.Lorentz)
    x = manifold.projx(X) if is_lorentz else X
    value = {
        "parameter": geoopt.ManifoldParameter(x, manifold=manifold),
        "batches": [geoopt.ManifoldTensor(part, manifold=manifold) for part in x.split(3)],
        "state": {"x": x, **manifold.state_dict(prefix="manifold.")},
    }[saved]
    torch.save(value, path)
    found = load(path, coordinates="hyperboloid" if is_lorentz and saved == "state" else None)
    torch.testing.assert_close(
        pairwise_distance(found.rows, found.rows, **found.space),
        pairwise_distance(x, x, manifold=manifold),
    )
    assert load(path, c=0.5).scale == 1


@pytest.mark.parametrize("kind", [ManifoldTensor, ManifoldParameter])
@pytest.mark.parametrize("man_dim", [0, 1, -1])
def test_a_hypll_tensor_has_a_point_in_each_row(path, kind, man_dim):
    ball = PoincareBall(Curvature(0.3))
    torch.save({"x": kind(X.T if man_dim == 0 else X, ball, man_dim), "names": NAMES}, path)
    found = load(path)
    assert (found.rows.tolist(), found.labels, found.c) == (X.tolist(), NAMES, ball.c().item())


def test_a_curvature_that_a_function_computes_is_not_guessed(path):
    torch.save(ManifoldTensor(X, PoincareBall(Curvature(0.3, torch.exp))), path)
    with pytest.raises(FileError, match="pass --c"):
        load(path)


@pytest.mark.parametrize("apart", [None, ["vectors"]])
@pytest.mark.parametrize("suffix", ["", ".gz", ".bz2"])
@pytest.mark.parametrize("is_filled_first", [True, False])
def test_gensim_gives_only_rows_with_keys_however_packed(tmp_path, apart, suffix, is_filled_first):
    from gensim.models import KeyedVectors

    vectors = KeyedVectors(3, count=10)
    if is_filled_first:
        for name, row in zip(NAMES, X.numpy(), strict=True):
            vectors.add_vector(name, row)
    else:
        vectors.add_vectors(NAMES, X.numpy())
    vectors.save(str(path := tmp_path / f"x.kv{suffix}"), separately=apart)
    assert (load(path).rows.tolist(), load(path).labels) == (X.tolist(), NAMES)
    if not suffix:
        (packed := tmp_path / "x.kv.gz").write_bytes(gzip.compress(path.read_bytes()))
        assert load(packed).rows.equal(X)


def test_groups_are_a_named_array(path):
    torch.save({"x": X, "names": NAMES, "kind": torch.arange(7) % 2}, path)
    table = read(str(path), ReadOptions(groups_from="kind"))
    assert (table.labels, table.groups) == (NAMES, list("0101010"))


@pytest.mark.parametrize(
    "saved",
    [{"c": [0.5, 0.7]}, {"curvatures": [torch.tensor(0.5)] * 2}, {"c": torch.tensor([1, 0.7])}],
    ids=["floats", "parameters", "a tensor"],
)
def test_a_list_of_curvatures_is_not_passed_over(saved, tmp_path):
    torch.save({"x": X, **saved}, path := tmp_path / "x.pt")
    with pytest.raises(FileError, match="pass --c"):
        load(path)
    assert load(path, c=0.7).rows.equal(X)


@pytest.mark.parametrize("owner", ["/", "x"])
def test_a_curvature_among_the_attributes_of_hdf5_counts(owner, tmp_path):
    with h5py.File(path := tmp_path / "x.h5", "w") as file:
        file["x"] = X.numpy()
        file[owner].attrs["curvature"] = 0.5
    assert load(path).c == 0.5


def test_a_squeezed_last_batch_is_a_row_and_a_value_for_each_row_is_not(tmp_path):
    for saved, expected in (([X[:6], X[6]], X), ([X, X[:, 0]], X), ([X[:3], X[:3, 0]], X[:3])):
        torch.save(saved, path := tmp_path / "x.pt")
        assert load(path).rows.equal(expected)
