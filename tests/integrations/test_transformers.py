"""The sampler in the real Trainer of transformers, with tiny models that are made here."""

import math

import pytest
import torch
import transformers
from torch.nn.functional import cross_entropy

from tests.support import sampling, tiny_models, two_ranks
from tests.support.sampling import BATCH_SIZE, FEATURES, LABELS, ROWS, SIZE, sampler_warnings
from torch_hypcore import CoresetSampler, HyperbolicStratifiedSample
from torch_hypcore.integrations.transformers import CoresetTrainer

EPOCHS, STEPS = 3, 4  # of each epoch, on two ranks
# The sampler, the workers, the batches to a step, and the steps to resume from.
RUNS = [
    ("records", 0, 1, [6, 8]),
    ("records", 1, 1, [10]),
    ("records", 0, 2, [3]),
    ("model", 0, 1, [4, 8]),
]
SAMPLERS = {"records": lambda net: sampling.judging_sampler(), "model": sampling.model_sampler}
ITEMS = [
    {"features": FEATURES[row], "row": row, "label": int(LABELS[row]), "unused": "text"}
    for row in range(ROWS)
]


class Model(torch.nn.Module):
    def __init__(self, make_sampler):
        super().__init__()
        self.net, self.trace = sampling.Net(), sampling.Trace()
        self.sampler = make_sampler(self.net)

    def forward(self, features, row, labels):
        self.trace.note(self.sampler.epoch, self.sampler, row)
        points, logits = self.net(features)
        return {"loss": cross_entropy(logits, labels), "logits": logits, "embeddings": points}


def arguments(folder, **keywords):
    defaults = {
        "num_train_epochs": EPOCHS,
        "per_device_train_batch_size": BATCH_SIZE,
        "learning_rate": 1.0,
        "optim": "sgd",
        "save_strategy": "no",
    }
    return transformers.TrainingArguments(
        folder, use_cpu=True, report_to="none", disable_tqdm=True, **{**defaults, **keywords}
    )


def train(make_sampler, folder, resume=None, kind=CoresetTrainer, **keywords):
    model = Model(make_sampler)
    trainer = kind(model, arguments(folder, **keywords), train_dataset=ITEMS, sampler=model.sampler)
    trainer.train(resume)
    return model.trace.steps


class TrainerWithOnlyTheSampler(transformers.Trainer):
    def __init__(self, *args, sampler, **keywords):
        super().__init__(*args, **keywords)
        self._get_train_sampler = lambda *_: sampler


def on_each_rank(folder):
    two_ranks.join(folder)
    found = {}
    with sampler_warnings() as found["warnings"]:
        for number, (name, workers, batches, stops) in enumerate(RUNS):
            options = {"dataloader_num_workers": workers, "gradient_accumulation_steps": batches}
            make, saved = SAMPLERS[name], folder / str(number)
            found[number] = train(
                make, saved, save_strategy="steps", save_steps=math.gcd(*stops), **options
            )
            for stop in stops:
                found[number, stop] = train(make, saved, f"{saved}/checkpoint-{stop}", **options)
        found["padded"] = train(SAMPLERS["records"], folder, per_device_train_batch_size=7)
        found["unshared"] = train(
            lambda net: sampling.model_sampler(net, shard=False),
            folder,
            kind=TrainerWithOnlyTheSampler,
        )
    found["updates"] = tiny_models.updates_on_a_rank(folder)
    return found


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    return two_ranks.launch(on_each_rank, tmp_path_factory.mktemp("ranks"))


def test_two_ranks_make_the_update_of_trainer_and_weight_it(ranks, tmp_path):
    tiny_models.assert_right_on_two_ranks([rank["updates"] for rank in ranks], tmp_path)


def test_two_ranks_train_on_the_subset_and_resume_with_the_same_rows(ranks):
    for name in [*range(len(RUNS)), "unshared", "padded"]:
        steps = [rank[name] for rank in ranks]
        sampling.assert_trained_on_the_subsets(steps, EPOCHS, padded=name == "padded")
    for rank in ranks:
        for number, (*run, batches, stops) in enumerate(RUNS):
            assert len(rank[number]) == EPOCHS * STEPS
            for stop in stops:
                assert rank[number, stop] == rank[number][stop * batches :], (run, stop)
        assert rank["warnings"] == []


def test_it_mixes_into_another_trainer_records_and_evaluates(tmp_path):
    class Mixed(CoresetTrainer, transformers.Seq2SeqTrainer):
        def row_embeddings(self, outputs):
            return outputs.encoder_last_hidden_state[:, 0].renorm(2, 0, 0.9)

    options = {"use_cpu": True, "report_to": "none", "save_strategy": "no", "num_train_epochs": 1}
    (t5, data, _), rows = tiny_models.TASKS["T5"], tiny_models.ROWS
    sampler = CoresetSampler(HyperbolicStratifiedSample(size=16, c=1.0), n=rows)
    args = transformers.Seq2SeqTrainingArguments(tmp_path, **options)
    trainer = Mixed(t5(), args, train_dataset=data, sampler=sampler)
    trainer.train()
    assert trainer.train_dataset is data
    assert trainer.evaluate(data[:8])["eval_loss"] > 0
    sampler.merge_records()
    for column in sampler.state_dict()["records"].values():
        seen = column["table"].view(rows, -1)[:, 0].isfinite().nonzero()[:, 0]
        assert seen.tolist() == sorted(sampler.indices.tolist())


def test_a_subset_that_grows_needs_a_length(tmp_path):
    with pytest.raises(ValueError, match="pass length=200 or more"):
        train(lambda net: sampling.growing_sampler(), tmp_path, num_train_epochs=2)
    options = {"num_train_epochs": 2, "per_device_train_batch_size": 100}
    steps = train(lambda net: sampling.growing_sampler(length=200), tmp_path, **options)
    assert [len(set(rows)) for rows in sampling.rows_by_epoch(steps).values()] == [7, ROWS]


def test_the_last_checkpoint_is_found_and_one_without_the_sampler_is_refused(tmp_path):
    whole = train(SAMPLERS["records"], tmp_path, save_strategy="steps", save_steps=19)
    (tmp_path / "checkpoint-24").rename(tmp_path / "end")
    assert train(SAMPLERS["records"], tmp_path, resume=True) == whole[19:]
    (tmp_path / "checkpoint-19/coreset_sampler.pt").unlink()
    with pytest.raises(ValueError, match=r"coreset_sampler.pt"):
        train(SAMPLERS["records"], tmp_path, resume=True)


@pytest.mark.parametrize("strategy", ["group_by_length", "batch_rebalance", "sequential"])
def test_another_order_of_the_rows_is_refused_by_name(strategy, tmp_path):
    with pytest.raises(ValueError, match=strategy):
        train(SAMPLERS["records"], tmp_path, train_sampling_strategy=strategy)


@pytest.mark.parametrize("n", [ROWS // 2, ROWS * 2])
@pytest.mark.parametrize("source", ["n", "tensor", "function"])
def test_a_sampler_for_another_number_of_rows_is_refused_with_both(n, source, tmp_path):
    module, points = HyperbolicStratifiedSample(size=SIZE, c=1.0), FEATURES.repeat(2, 1)[:n] / 10
    given = {
        "n": {"n": n},
        "tensor": {"embeddings": points},
        "function": {"embeddings": lambda: points},
    }
    with pytest.raises(ValueError, match=f"{n}.*{ROWS}|{ROWS}.*{n}"):
        train(lambda net: CoresetSampler(module, **given[source]), tmp_path)


def test_a_new_model_gets_a_sampler_without_records(tmp_path):
    sampler = sampling.recording_sampler()
    trainer = CoresetTrainer(
        model_init=lambda: Model(lambda net: sampler),
        args=arguments(tmp_path, num_train_epochs=2),
        train_dataset=ITEMS,
        sampler=sampler,
    )
    first, second = [(trainer.train(), trainer.model.trace.steps)[1] for _ in range(2)]
    assert first == second != []
