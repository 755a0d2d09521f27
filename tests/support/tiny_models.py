"""Tiny models of transformers, their updates under both trainers, and an oracle for weights."""

import copy
from functools import cache, partial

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


@cache
def made(make):
    """Shared among tests: each trainer gets a copy."""
    torch.default_generator.manual_seed(0)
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
