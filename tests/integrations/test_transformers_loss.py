"""The update of CoresetTrainer, against that of Trainer and against a loss weighted row by row."""

import copy
from functools import partial

import pytest
import torch
import transformers as hf
from torch.nn.functional import cross_entropy
from torch.nn.utils import parameters_to_vector

from tests.support.points import seeded
from torch_hypcore import CoresetSampler, HyperbolicStratifiedSample
from torch_hypcore.integrations.transformers import CoresetTrainer

ROWS, SIZE, LENGTH, WORDS = 32, 8, 8, 20
TOKENS = torch.randint(3, WORDS, (ROWS, LENGTH), generator=seeded())
NUMBERS = torch.randn(ROWS, 3, generator=seeded())
CLASSES = NUMBERS.argmax(1)
LABELLED = torch.tensor([7, 1]).repeat(ROWS // 2)  # tokens of each row, at its end
UNEVEN = TOKENS.where(torch.arange(LENGTH) >= LENGTH - LABELLED[:, None], -100)

TINY = {"vocab_size": WORDS, "hidden_size": 8, "num_hidden_layers": 1, "num_attention_heads": 1}
BERT = {**TINY, "intermediate_size": 8, "hidden_dropout_prob": 0, "attention_probs_dropout_prob": 0}
LLAMA = {**TINY, "intermediate_size": 8, "num_key_value_heads": 1}
MIXTRAL = {**LLAMA, "output_router_logits": True, "router_aux_loss_coef": 0.5}
XLM = {**TINY, "dropout": 0, "attention_dropout": 0}
XLNET = {"vocab_size": WORDS, "d_model": 8, "n_layer": 1, "n_head": 1, "d_inner": 8, "dropout": 0}
BART = {"vocab_size": WORDS, "d_model": 8, "decoder_layers": 1, "decoder_attention_heads": 1}
BART |= {"decoder_ffn_dim": 8, "dropout": 0}
T5 = {"vocab_size": WORDS, "d_model": 8, "d_kv": 8, "d_ff": 8, "num_layers": 1, "num_heads": 1}
T5 |= {"dropout_rate": 0, "decoder_start_token_id": 0}
SWITCH = {**T5, "num_layers": 2, "num_decoder_layers": 2, "num_experts": 2}
SWITCH |= {"router_z_loss_coef": 0.3, "router_aux_loss_coef": 0.2}
SWITCH |= {"num_sparse_encoder_layers": 1, "num_sparse_decoder_layers": 1}
VIT = {**BERT, "image_size": 4, "patch_size": 2, "num_channels": 1, "num_labels": 3}


def tiny(name, sizes, **keywords):
    def make():
        kind = getattr(hf, name)
        return kind(kind.config_class(**sizes, **keywords))

    return make


def rows(**columns):
    return [{name: column[row] for name, column in columns.items()} for row in range(ROWS)]


def text(labels):
    return rows(input_ids=TOKENS, labels=labels)


class Plain(torch.nn.Module):
    def __init__(self, loss=cross_entropy):
        super().__init__()
        self.words, self.loss = torch.nn.EmbeddingBag(WORDS, 3), loss

    def forward(self, input_ids, labels):
        logits = self.words(input_ids)
        return {"loss": self.loss(logits, labels), "logits": logits}


def blank_bart():
    """All its logits are 0, so that a shift of the labels does not change its loss."""
    model = tiny("BartForCausalLM", BART, tie_word_embeddings=False)()
    torch.nn.init.zeros_(model.lm_head.weight)
    return model


def token_loss(outputs, labels, num_items_in_batch):
    logits, labels = outputs.logits[:, :-1].mT, labels[:, 1:]
    return cross_entropy(logits, labels, reduction="sum") / num_items_in_batch


classifier = partial(tiny, "BertForSequenceClassification", BERT)
llama, mixtral = tiny("LlamaForCausalLM", LLAMA), tiny("MixtralForCausalLM", MIXTRAL)
IMAGES = torch.randn(ROWS, 1, 4, 4, generator=seeded())
SPANS = rows(input_ids=TOKENS, start_positions=CLASSES, end_positions=CLASSES + 2)
# The model, the data, and the Trainer's options.
TASKS = {
    "classes": (classifier(num_labels=3), text(CLASSES), {}),
    "regression": (classifier(num_labels=1), text(NUMBERS[:, 0]), {}),
    "three targets": (classifier(num_labels=3, problem_type="regression"), text(NUMBERS), {}),
    "multi-label": (classifier(num_labels=3), text((NUMBERS > 0).float()), {}),
    "probabilities": (Plain, text(NUMBERS.softmax(1)), {}),
    "images": (
        tiny("ViTForImageClassification", VIT),
        rows(pixel_values=IMAGES, labels=CLASSES),
        {},
    ),
    "answers": (tiny("BertForQuestionAnswering", BERT), SPANS, {}),
    "tags": (tiny("BertForTokenClassification", BERT, num_labels=WORDS), text(UNEVEN), {}),
    "masked tokens": (tiny("BertForMaskedLM", BERT), text(UNEVEN), {}),
    "Llama": (llama, text(UNEVEN), {}),
    "XLM": (tiny("XLMWithLMHeadModel", XLM), text(UNEVEN), {}),
    "Flaubert": (tiny("FlaubertWithLMHeadModel", XLM), text(UNEVEN), {}),
    "XLNet": (tiny("XLNetLMHeadModel", XLNET), text(UNEVEN), {}),
    "Bart's decoder": (tiny("BartForCausalLM", BART), text(UNEVEN), {}),
    "a head of zeros": (blank_bart, text(UNEVEN), {}),
    "T5": (tiny("T5ForConditionalGeneration", T5), text(UNEVEN), {}),
    "Mixtral": (mixtral, text(UNEVEN), {}),
    "smoothed classes": (classifier(num_labels=3), text(CLASSES), {"label_smoothing_factor": 0.2}),
    "smoothed tokens": (llama, text(UNEVEN), {"label_smoothing_factor": 0.2}),
    "a loss function": (llama, text(UNEVEN), {"compute_loss_func": token_loss}),
}


def whole():
    return CoresetSampler(HyperbolicStratifiedSample(ratio=1.0, c=1.0), n=ROWS, shard=False)


def uneven():
    scores = torch.rand(ROWS, generator=seeded()) ** 2
    sampler = CoresetSampler(HyperbolicStratifiedSample(size=SIZE, c=1.0), n=ROWS, scores=scores)
    weights = sampler.weights(sampler.indices)
    assert weights.max() > 2 * weights.min()
    return sampler


def made(make):
    torch.manual_seed(0)
    return make()


class InTheSameOrder(hf.Trainer):
    def __init__(self, *args, sampler, **keywords):
        super().__init__(*args, **keywords)
        self._get_train_sampler = lambda *_: list(sampler)


BOTH = CoresetTrainer, InTheSameOrder


def trainer_of(kind, model, data, sampler, folder, batch_size=SIZE, batches=1, **options):
    """For one step of plain gradient descent."""
    keywords = {name: options.pop(name, None) for name in ("compute_loss_func", "data_collator")}
    arguments = hf.TrainingArguments(
        folder,
        per_device_train_batch_size=batch_size,
        gradient_accumulation_steps=batches,
        **{"max_steps": 1, "optim": "sgd", "learning_rate": 1.0, "max_grad_norm": 0, **options},
        use_cpu=True,
        report_to="none",
        save_strategy="no",
        disable_tqdm=True,
    )
    return kind(copy.deepcopy(model), arguments, train_dataset=data, sampler=sampler, **keywords)


def update(kind, model, *args, **options):
    trainer = trainer_of(kind, model, *args, **options)
    trainer.train()
    change = parameters_to_vector(model.parameters()) - parameters_to_vector(
        trainer.model.parameters()
    )
    assert change.abs().max() > 1e-3
    return change.detach()


def both_updates(task, folder, *sizes, **keywords):
    make, data, options = TASKS[task]
    return [
        update(kind, made(make), data, whole(), folder, *sizes, **options, **keywords)
        for kind in BOTH
    ]


def gradient(loss, model):
    return parameters_to_vector(
        one.contiguous()
        for one in torch.autograd.grad(loss, list(model.parameters()), materialize_grads=True)
    )


def weighted_gradient(task, sampler, folder, model=None):
    """Each row's loss is what Trainer makes of that row alone. It counts once for each label."""
    make, data, options = TASKS[task]
    trainer = trainer_of(InTheSameOrder, model or made(make), data, sampler, folder, **options)
    model, picked = trainer.model, [data[row] for row in sampler.indices]
    counts = torch.tensor([(item.get("labels", CLASSES[0]) != -100).sum() for item in picked])
    losses, further = [], 0
    for item, count in zip(picked, counts, strict=True):
        batch = hf.default_data_collator([item])
        loss, outputs = trainer.compute_loss(model, batch, True, count if options else None)
        losses.append(loss - MIXTRAL["router_aux_loss_coef"] * outputs.get("aux_loss", 0))
    if "aux_loss" in outputs:
        aux_loss = model(**hf.default_data_collator(picked)).aux_loss
        further = MIXTRAL["router_aux_loss_coef"] * aux_loss
    weighted = sampler.weights(sampler.indices) * counts * torch.stack(losses)
    return gradient(weighted.sum() / counts.sum() + further, model)


def assert_equal(ours, expected):
    torch.testing.assert_close(ours, expected, rtol=0, atol=1e-6)


def assert_near(ours, expected, tolerance=1e-4):
    assert (ours - expected).norm() < tolerance * expected.norm()


@pytest.mark.parametrize("task", TASKS)
@pytest.mark.parametrize("batches", [1, 3])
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
    model = made(make) if mixed else made(make).bfloat16()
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
        update(CoresetTrainer, llama(), text(TOKENS), whole(), tmp_path, data_collator=Merger())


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
    with pytest.raises(TypeError, match=r"Plain.*row_losses"):
        update(CoresetTrainer, made(partial(Plain, loss)), text(CLASSES), whole(), tmp_path)


def test_a_loss_function_that_cannot_be_split_is_named(tmp_path):
    options = {"compute_loss_func": lambda outputs, *_, **__: outputs.logits.square().mean()}
    with pytest.raises(TypeError, match=r"LlamaForCausalLM.*compute_loss_func"):
        update(CoresetTrainer, llama(), text(UNEVEN), whole(), tmp_path, **options)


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
        update(Mean, llama(), text(UNEVEN), whole(), tmp_path)
    with pytest.raises(ValueError, match='"labels"'):
        update(Mean, llama(), rows(input_ids=TOKENS), whole(), tmp_path)


def test_a_compute_loss_that_would_drop_the_weights_is_refused(tmp_path):
    class Unweighted(CoresetTrainer):
        def compute_loss(self, model, inputs, **_):
            return model(**inputs).loss

    with pytest.raises(TypeError, match=r"Unweighted.*row_losses"):
        update(Unweighted, llama(), text(UNEVEN), uneven(), tmp_path)


def test_scores_come_from_the_unweighted_loss_of_each_row(tmp_path):
    model, sampler = made(Plain), whole()
    update(CoresetTrainer, model, text(CLASSES), sampler, tmp_path, ROWS // 2, 2)
    sampler.merge_records()
    right = model.words(TOKENS).softmax(1)[range(ROWS), CLASSES]
    assert_equal(sampler.state_dict()["records"]["scores"]["table"].float(), 1 - right)


# test_transformers.py starts the ranks.


def updates_on_a_rank(folder):
    found = {
        (task, across): both_updates(task, folder, 3, 2, average_tokens_across_devices=across)
        for task, across in [("Llama", True), ("Llama", False), ("Mixtral", True), ("XLM", True)]
    }
    ours = update(CoresetTrainer, made(llama), text(UNEVEN), uneven(), folder, 2, 2)
    return found, ours


def assert_right_on_two_ranks(ranks, folder):
    expected = weighted_gradient("Llama", uneven(), folder)
    for pairs, weighted in ranks:
        for pair in pairs.values():
            assert_equal(*pair)
        assert_near(weighted, expected)
