"""The update of CoresetTrainer, against that of Trainer and against a loss weighted row by row."""

import copy
from functools import partial

import pytest
import torch
import transformers as hf
from torch.nn.functional import cross_entropy

from tests.support.tiny_models import (
    BOTH,
    CLASSES,
    LABELLED,
    LENGTH,
    LLAMA,
    ROWS,
    SIZE,
    SWITCH,
    TASKS,
    TOKENS,
    UNEVEN,
    Plain,
    assert_equal,
    assert_near,
    both_updates,
    gradient,
    llama,
    made,
    rows,
    text,
    tiny,
    uneven,
    update,
    weighted_gradient,
    whole,
)
from torch_hypcore.integrations.transformers import CoresetTrainer


@pytest.mark.parametrize(
    ("task", "batches"), [*((task, 2) for task in TASKS), ("classes", 1), ("Mixtral", 1)]
)
def test_with_weights_of_one_the_update_is_that_of_trainer(task, batches, tmp_path):
    assert_equal(*both_updates(task, tmp_path, 3, batches))


def test_rows_that_come_one_at_a_time_count_by_their_tokens(tmp_path):
    assert_equal(*both_updates("Llama", tmp_path, 1, ROWS))


def test_the_router_losses_of_an_encoder_and_a_decoder_are_kept(tmp_path):
    def collate(items):
        return {**hf.default_data_collator(items), "output_router_logits": True}

    model = made(tiny("SwitchTransformersForConditionalGeneration", SWITCH))
    given = model, text(UNEVEN), whole(), tmp_path
    assert_equal(*[update(kind, *given, data_collator=collate) for kind in BOTH])


@pytest.mark.parametrize("task", TASKS)
def test_each_rows_loss_is_weighted(task, tmp_path):
    make, data, options = TASKS[task]
    ours = update(CoresetTrainer, made(make), data, uneven(), tmp_path, **options)
    assert_near(ours, weighted_gradient(task, uneven(), tmp_path))


@pytest.mark.parametrize("task", ["Llama", "smoothed tokens", "a loss function", "probabilities"])
def test_accumulation_does_not_change_the_weighted_update(task, tmp_path):
    make, data, options = TASKS[task]
    ours = update(CoresetTrainer, made(make), data, uneven(), tmp_path, 2, SIZE // 2, **options)
    assert_near(ours, weighted_gradient(task, uneven(), tmp_path))


@pytest.mark.parametrize("task", ["Llama", "Bart's decoder"])
@pytest.mark.parametrize("mixed", [False, True])
def test_half_precision(task, mixed, tmp_path):
    make, data, _ = TASKS[task]
    model = made(make) if mixed else copy.deepcopy(made(make)).bfloat16()
    ours = update(CoresetTrainer, model, data, uneven(), tmp_path, bf16=mixed)
    assert_near(ours, weighted_gradient(task, uneven(), tmp_path), 0.05)


def test_packed_rows_keep_their_weights(tmp_path):
    ends = (3 + CLASSES + LABELLED // 2).tolist()
    packed = [{"input_ids": ids[:end]} for ids, end in zip(TOKENS, ends, strict=True)]
    padded = text(TOKENS.where(torch.arange(LENGTH) < torch.tensor(ends)[:, None], -100))
    model = made(tiny("LlamaForCausalLM", LLAMA, use_cache=False))
    collator = hf.DataCollatorWithFlattening()
    assert_near(
        update(CoresetTrainer, model, packed, uneven(), tmp_path, 4, 2, data_collator=collator),
        update(CoresetTrainer, model, padded, uneven(), tmp_path),
    )


def test_a_collator_that_merges_rows_in_its_own_way_is_named(tmp_path):
    class Merger:
        def __call__(self, items):
            return hf.DataCollatorWithFlattening()(items[::-1])

    with pytest.raises(ValueError, match="Merger"):
        update(CoresetTrainer, made(llama), text(TOKENS), whole(), tmp_path, data_collator=Merger())


def test_a_batch_without_any_label_passes_as_in_trainer(tmp_path):
    labels = UNEVEN.clone()
    labels[list(whole())[:2]] = -100
    model = made(TASKS["masked tokens"][0])
    assert_equal(*[update(kind, model, text(labels), whole(), tmp_path, 2, 2) for kind in BOTH])


def test_the_losses_of_replicas_are_averaged_as_under_data_parallel(tmp_path):
    def of_replicas(logits, labels):
        return torch.stack(list(map(cross_entropy, logits.chunk(3), labels.chunk(3))))

    model, sampler = made(partial(Plain, of_replicas)), uneven()
    order = torch.tensor(list(sampler))
    losses = cross_entropy(model.words(TOKENS[order]), CLASSES[order], reduction="none")
    loss = sum(chunk.mean() for chunk in (sampler.weights(order) * losses).chunk(3)) / 3
    ours = update(CoresetTrainer, model, text(CLASSES), uneven(), tmp_path)
    assert_near(ours, gradient(loss, model))


def penalty(logits):
    return 0.1 * logits.square().sum(1)


def penalised(logits, labels):
    return cross_entropy(logits, labels) + penalty(logits).mean()


@pytest.mark.parametrize(
    "loss",
    [
        penalised,
        partial(cross_entropy, weight=torch.tensor([1.0, 2.0, 5.0])),
        partial(cross_entropy, label_smoothing=0.2),
        torch.nn.functional.multi_margin_loss,
    ],
)
def test_a_loss_that_cannot_be_split_is_refused_by_the_models_name(loss, tmp_path):
    # An untrained model's losses are alike, so one batch may match by chance. Every step checks.
    model = made(partial(Plain, loss))
    with pytest.raises(TypeError, match=r"Plain.*row_losses"):
        update(CoresetTrainer, model, text(CLASSES), whole(), tmp_path, max_steps=2)


def test_a_loss_function_that_cannot_be_split_is_named(tmp_path):
    options = {"compute_loss_func": lambda outputs, *_, **__: outputs.logits.square().mean()}
    with pytest.raises(TypeError, match=r"LlamaForCausalLM.*compute_loss_func"):
        update(CoresetTrainer, made(llama), text(UNEVEN), whole(), tmp_path, **options)


def test_a_term_that_is_reported_as_aux_loss_is_kept_without_weights(tmp_path):
    class Decayed(Plain):
        def forward(self, input_ids, labels):
            outputs, decay = super().forward(input_ids, labels), penalty(self.words.weight).sum()
            return {**outputs, "loss": outputs["loss"] + decay, "aux_loss": decay}

    model, sampler = made(Decayed), uneven()
    picked = sampler.indices
    losses = cross_entropy(model.words(TOKENS[picked]), CLASSES[picked], reduction="none")
    loss = (sampler.weights(picked) * losses).mean() + penalty(model.words.weight).sum()
    ours = update(CoresetTrainer, model, text(CLASSES), sampler, tmp_path)
    assert_near(ours, gradient(loss, model))


def test_a_term_that_sets_in_later_is_refused_then(tmp_path):
    losses = iter([cross_entropy, penalised])
    model = Plain(lambda *args: next(losses)(*args))
    with pytest.raises(TypeError, match="Plain"):
        update(CoresetTrainer, model, text(CLASSES), whole(), tmp_path, max_steps=2)


@pytest.mark.parametrize("batches", [1, 4])
def test_row_losses_of_ones_own_replace_the_models_loss(batches, tmp_path):
    class Penalised(CoresetTrainer):
        def row_losses(self, outputs, labels):
            return super().row_losses(outputs, labels) + penalty(outputs["logits"])

    model, sampler = made(partial(Plain, penalised)), uneven()
    logits, labels = model.words(TOKENS[sampler.indices]), CLASSES[sampler.indices]
    losses = cross_entropy(logits, labels, reduction="none") + penalty(logits)
    ours = update(Penalised, model, text(CLASSES), uneven(), tmp_path, SIZE // batches, batches)
    assert_near(ours, gradient((sampler.weights(sampler.indices) * losses).mean(), model))


@pytest.mark.parametrize("task", ["multi-label", "answers", "Llama", "XLM", "smoothed tokens"])
def test_an_override_can_build_on_the_default_row_losses(task, tmp_path):
    class Doubled(CoresetTrainer):
        def row_losses(self, outputs, labels):
            return 2 * super().row_losses(outputs, labels)

    make, data, options = TASKS[task]
    ours = update(Doubled, made(make), data, uneven(), tmp_path, **options)
    assert_near(ours, 2 * weighted_gradient(task, uneven(), tmp_path))


def test_row_losses_need_labels_and_give_one_loss_a_row(tmp_path):
    class Mean(CoresetTrainer):
        def row_losses(self, outputs, labels):
            return outputs.loss

    with pytest.raises(ValueError, match="one loss a row"):
        update(Mean, made(llama), text(UNEVEN), whole(), tmp_path)
    with pytest.raises(ValueError, match='"labels"'):
        update(Mean, made(llama), rows(input_ids=TOKENS), whole(), tmp_path)


def test_a_compute_loss_that_would_drop_the_weights_is_refused(tmp_path):
    class Unweighted(CoresetTrainer):
        def compute_loss(self, model, inputs, **_):
            return model(**inputs).loss

    with pytest.raises(TypeError, match=r"Unweighted.*row_losses"):
        update(Unweighted, made(llama), text(UNEVEN), uneven(), tmp_path)


def test_scores_come_from_the_unweighted_loss_of_each_row(tmp_path):
    model, sampler = made(Plain), whole()
    update(CoresetTrainer, model, text(CLASSES), sampler, tmp_path, ROWS // 2, 2)
    sampler.merge_records()
    right = model.words(TOKENS).softmax(1)[range(ROWS), CLASSES]
    assert_equal(sampler.state_dict()["records"]["scores"]["table"].float(), 1 - right)
