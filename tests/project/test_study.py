"""The study's instruments, on inputs whose answers are known, and the whole of it in small."""

import gzip
import math
import struct
import sys

import pytest
import torch

from benchmarks import study
from benchmarks.study import (
    active_learning,
    embeddings,
    fashion,
    labelling,
    measures,
    methods,
    replay,
    taxonomy,
    training,
    training_loop,
)
from benchmarks.study.classifier import Classifier
from benchmarks.study.model import Model
from tests.support.points import cloud, line, seeded
from torch_hypcore import geometry

DATA_NOUN = """\
  1 A licence, which is indented.
00000010 03 n 01 thing 0 001 ~ 00000020 n 0000 | the root
00000020 05 n 02 Bat 0 flier 0 002 @ 00000010 n 0000 + 00000030 v 0101 | an animal | that flies
00000030 06 n 01 bat 1 001 @ 00000010 n 0000 | a club
00000040 18 n 01 mascot 0 002 @i 00000020 n 0000 @ 00000030 n 0000 | both
"""
INDEX_NOUN = """\
  1 A licence.
bat n 2 1 @ 2 0 00000030 00000020
mascot n 1 1 @ 1 0 00000040
thing n 1 1 ~ 1 0 00000010
"""


@pytest.fixture
def tiny_wordnet(tmp_path, monkeypatch):
    (tmp_path / "data.noun").write_text(DATA_NOUN)
    (tmp_path / "index.noun").write_text(INDEX_NOUN)
    monkeypatch.setenv("WNSEARCHDIR", str(tmp_path))
    return taxonomy.wordnet()


def test_the_reader_finds_names_categories_and_ancestors(tiny_wordnet):
    assert tiny_wordnet.names == ["thing.n.01", "bat.n.02", "bat.n.01", "mascot.n.01"]
    categories = [tiny_wordnet.category_names[i] for i in tiny_wordnet.categories]
    assert categories == ["Tops", "animal", "artifact", "person"]
    assert tiny_wordnet.ancestors == [[], [0], [0], [0, 1, 2]]


def test_a_part_of_a_taxonomy_is_numbered_afresh(tiny_wordnet):
    part = tiny_wordnet.below("bat.n.01")
    assert (part.names, part.ancestors) == (["bat.n.01", "mascot.n.01"], [[], [0]])
    assert part.categories.tolist() == tiny_wordnet.categories[2:].tolist()
    with pytest.raises(ValueError, match=r"'cat\.n\.01' is not in WordNet"):
        tiny_wordnet.take(["cat.n.01"], "cats")


def test_a_wrong_wordnet_folder_is_an_error(tmp_path, monkeypatch):
    monkeypatch.setenv("WNSEARCHDIR", str(tmp_path))
    with pytest.raises(FileNotFoundError, match="WNSEARCHDIR"):
        taxonomy.wordnet()


def test_installed_wordnet_names_every_embedded_noun(data_folder):
    if (nouns := taxonomy.wordnet()) is None:
        pytest.skip("WordNet is not installed")
    for root, name in (("entity.n.01", "nouns"), ("mammal.n.01", "mammals")):
        labels = (data_folder / f"wordnet_{name}.labels.txt").read_text().split()
        assert sorted(nouns.below(root).names) == sorted(labels)


def test_the_image_reader_finds_shapes_and_classes(tmp_path, monkeypatch):
    monkeypatch.setenv("FASHION_MNIST", str(tmp_path))
    with pytest.raises(FileNotFoundError, match="FASHION_MNIST"):
        fashion.installed()
    for split, label in (("train", 7), ("t10k", 9)):
        files = {
            "images-idx3": struct.pack(">4I4B", 0x803, 2, 1, 2, 0, 255, 255, 0),
            "labels-idx1": struct.pack(">2I2B", 0x801, 2, label, 0),
        }
        for kind, content in files.items():
            (tmp_path / f"{split}-{kind}-ubyte.gz").write_bytes(gzip.compress(content))
    _, train, test, _ = fashion.installed()
    assert train.images.tolist() == [[0, 1], [1, 0]]
    assert (train.classes.tolist(), test.classes.tolist()) == ([7, 0], [9, 0])


def test_the_euclidean_method_is_euclidean_farthest_first():
    x = cloud(500, 3, 12.0)
    picks = methods.available()["Euclidean farthest-first"](x, 40, seeded()).indices
    for count in range(1, 40):
        assert picks[count] == torch.cdist(x, x[picks[:count]]).amin(1).argmax()


def test_all_methods_spend_the_same_budget_and_leave_the_threads_alone():
    x, threads = cloud(200, 3), torch.get_num_threads()
    for method in replay.rivals(torch.arange(200) % 3).values():
        picks, _ = methods.choose(method, x, [7, 20], 0)
        assert [len(picks[size].indices.unique()) for size in (7, 20)] == [7, 20]
    assert torch.get_num_threads() == threads


def test_a_budget_for_each_class_is_shared_equally():
    classes = torch.tensor([5] * 90 + [2] * 10)
    picks = methods.per_class(methods.random, classes)(cloud(100, 2), 7, seeded())
    assert classes[picks.indices].tolist() == [2, 2, 2, 2, 5, 5, 5]


def test_junk_follows_the_real_rows_at_the_rim():
    clean = embeddings.hierarchy(300)
    noisy = clean.with_junk(0)
    assert torch.equal(noisy.x[: noisy.real_rows], clean.x)
    rim = clean.x.norm(dim=1).max().item()
    assert noisy.x[300:].norm(dim=1).tolist() == pytest.approx([rim] * 3)


def test_the_three_rules_agree_with_their_definitions():
    x, picks = cloud(700, 3, 12.0), cloud(30, 3, 12.0, seed=1)
    distances = geometry.pairwise_distance(x, picks, c=1.0)
    lengths = picks.norm(dim=1)
    costs = torch.stack([distances, distances - 2 * lengths.atanh(), -x @ picks.T / lengths])
    assert torch.equal(measures.nearest_picks(x, picks), costs.argmin(2))


def test_a_score_counts_only_real_rows_and_takes_the_best_rule():
    # The pick at 0.5 is the nearest to −1, but lies in the other direction. The last row is junk.
    x = torch.cat([line(-6, -5, -1, 0.5, 2), line(9).flip(1)])
    embedding = embeddings.Embedding("", x, {"sides": torch.tensor([0, 0, 0, 1, 1, 1])}, junk=1)
    indices = torch.tensor([0, 3, 5])
    trial = dict(labelling.score(embedding, methods.Picks(indices)))["sides"]
    assert trial == pytest.approx((100, 0, 100 * (3 / 5 - 1 / 3), 1))
    weighted = methods.Picks(indices, torch.tensor([1.0, 4.0, 0.0]))
    assert dict(labelling.score(embedding, weighted))["sides"].share_error == pytest.approx(40)


def test_a_logit_is_a_signed_distance_from_a_hyperplane():
    model, images = Classifier(5, 1), torch.rand(20, 5, generator=seeded())
    with torch.no_grad():
        model.offsets.fill_(0.7)
        points, logits = model(images)
        normal = model.normals[0] / model.normals.norm()
        moved = geometry.to_origin(math.tanh(0.35) * normal, points, c=1.0)
        distances = (2 * moved @ normal / (1 - moved.square().sum(1))).asinh()
        torch.testing.assert_close(logits[:, 0], 2 * model.normals.norm() * distances)


def test_training_learns_repeats_and_drops_wrong_labels():
    data, setting = fashion.generated(3000), training.Setting(0.3)
    first, second = (training.measure(data, setting, "drop", 0, 7) for _ in range(2))
    assert first._replace(seconds=0) == second._replace(seconds=0)
    assert first.accuracy > 40
    assert first.found > 2 * first.lost


def test_training_keeps_the_order_of_the_rows_and_heeds_their_weights():
    data, seen = fashion.generated(5000), []
    rows = torch.arange(5000).flip(0)
    weights = (data.train.classes[rows] == 3).float()
    run = training_loop.train(data, lambda *_: (rows, weights), 1, 0, lambda b, *_: seen.append(b))
    share_of_class = 100 * (data.test.classes == 3).double().mean().item()
    assert run.accuracy == pytest.approx(share_of_class)
    assert torch.equal(torch.cat(seen), rows)


def test_a_setting_thins_the_classes_and_changes_its_share_of_the_labels():
    data, right = training.Setting(0.2, tail=True).apply(fashion.generated(20_000, pixels=1), 0)
    assert right.bincount()[[0, -1]].tolist() == pytest.approx([2000, 20], rel=0.4)
    assert (data.train.classes != right).double().mean() == pytest.approx(0.2, abs=0.02)


def test_a_memory_keeps_the_first_classes():
    data = fashion.generated(20_000)
    old, new = (data.train.take((data.train.classes < 5) == side) for side in (True, False))
    model = replay.learn(training_loop.new_model(data, 0), old, None, 0)
    forgetful, rehearsed = (
        training_loop.accuracy_of(replay.learn(model, new, memory, 0), data.test)
        for memory in (None, old.take(torch.arange(256)))
    )
    assert forgetful < 55 < 80 < rehearsed


@pytest.mark.parametrize("query", active_learning.QUERIES.values())
def test_active_learning_doubles_its_labels_and_asks_for_none_twice(query, monkeypatch):
    monkeypatch.setattr(active_learning, "_STEPS", 5)
    plane = embeddings.plane(300)
    rounds = active_learning.rounds(plane.x, plane.classes[plane.name], query, 128, 0)
    assert [len(labelled.unique()) for labelled in rounds] == [16, 32, 64, 128]


def test_quality_is_mean_average_precision():
    model = Model([[], [0], [0, 1], [0]], dim=2)
    model.points.copy_(line(0, 1, 3, 3.5))
    # Node 1 finds its ancestor first, node 2 finds its two second and third, and node 3 third.
    assert model.quality() == pytest.approx((1 + (1 / 2 + 2 / 3) / 2 + 1 / 3) / 3)


def test_a_short_fit_gives_a_good_embedding():
    model = Model(taxonomy.generated(500).ancestors, dim=10)
    before = model.quality()
    model.fit(steps=50, batch_size=128)
    assert before < 0.1 < 0.6 < model.quality()


def test_the_study_runs_without_any_data_or_peers_and_says_so(tmp_path, monkeypatch, capsys):
    for variable in ("HYPCORE_DATA", "FASHION_MNIST"):
        monkeypatch.delenv(variable, raising=False)
    monkeypatch.setattr(fashion, "_DEBIAN_FOLDER", str(tmp_path))
    for module in ("apricot", "sklearn"):
        monkeypatch.setitem(sys.modules, module, None)
    small = {"SEEDS": 2, "BUDGETS": (8, 16, 24), "LABELS": (32,), "SAMPLE": 50}
    for name, value in {**small, "GENERATED_ROWS": 300}.items():
        monkeypatch.setattr(study, f"_{name}", value)
    monkeypatch.setattr(training, "EPOCHS", 1)
    monkeypatch.setattr(training, "TREE_EPOCHS", 1)
    monkeypatch.setattr(taxonomy, "_DEBIAN_FOLDER", str(tmp_path))
    monkeypatch.setattr(active_learning, "_STEPS", 5)
    study.run()
    printed = capsys.readouterr().out
    for name in ("DBLP", "The apricot baseline", "The k-means baseline"):
        assert f"{name} is left out" in printed
    assert "A generated hierarchy stands in for WordNet" in printed
    assert "Generated images stand in for Fashion-MNIST" in printed
    cells = [cell.split(";")[-1] for cell in printed.split("|") if "±" in cell]
    assert len(cells) > 100
    assert all(math.isfinite(float(part)) for cell in cells for part in cell.split("±"))
