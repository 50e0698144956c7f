"""Tiny models with their rows, and one step on them under either Trainer."""

import peft
import torch
import transformers
from torch import nn
from torch.nn import functional

from tests.callback.frameworks import QUIET
from torchlvs.hf import LeveragedVolumeTrainer

SIZES = {"vocab_size": 12, "hidden_size": 8, "intermediate_size": 8, "num_hidden_layers": 1}
SIZES |= {"num_attention_heads": 2}
DECODER = {**SIZES, "num_key_value_heads": 2, "pad_token_id": 0, "use_cache": False}
VISION = {**SIZES, "image_size": 4, "patch_size": 4}
TOKENS = torch.randint(1, 11, (12, 5), generator=torch.Generator().manual_seed(0))
PIXELS = torch.randn(12, 3, 4, 4, generator=torch.Generator().manual_seed(0))
CLASSES = TOKENS[:, 0] % 2
SOME = TOKENS.index_fill(1, torch.tensor([0, 3]), -100)
SGD = {"optim": "sgd", "learning_rate": 0.5, "max_grad_norm": 0, "lr_scheduler_type": "constant"}


def rows_of(labels, input_ids=TOKENS, **columns):
    columns = {"input_ids": input_ids, "labels": labels, **columns}
    return [{k: v[row] for k, v in columns.items() if v is not None} for row in range(len(labels))]


def bert(head="ForSequenceClassification", dropout=0.0, **options):
    options |= {"hidden_dropout_prob": dropout, "attention_probs_dropout_prob": dropout}
    return getattr(transformers, f"Bert{head}")(transformers.BertConfig(**SIZES, **options))


def llama(head="ForCausalLM", **options):
    return getattr(transformers, f"Llama{head}")(transformers.LlamaConfig(**DECODER, **options))


def t5():
    sizes = {"vocab_size": 12, "d_model": 8, "d_kv": 4, "d_ff": 8, "num_layers": 1, "num_heads": 2}
    config = transformers.T5Config(**sizes, dropout_rate=0.0, decoder_start_token_id=0)
    return transformers.T5ForConditionalGeneration(config)


def llava():
    config = transformers.LlavaConfig(
        vision_config=transformers.CLIPVisionConfig(**VISION),
        text_config=transformers.LlamaConfig(**DECODER),
        image_token_index=11,
        image_seq_length=1,
        vision_feature_layer=-1,
    )
    return transformers.LlavaForConditionalGeneration(config)


def mixtral():
    experts = {"num_local_experts": 4, "output_router_logits": True, "router_aux_loss_coef": 0.5}
    return transformers.MixtralForCausalLM(transformers.MixtralConfig(**DECODER, **experts))


def lora():
    config = peft.LoraConfig(task_type="CAUSAL_LM", r=2, init_lora_weights=False)
    return peft.get_peft_model(llama(), config)


def prompt_tuned():
    config = peft.PromptTuningConfig(task_type="CAUSAL_LM", num_virtual_tokens=3)
    return peft.get_peft_model(llama(), config)


class Wrapped(nn.Module):
    def __init__(self, inner, give=lambda outputs: outputs):
        super().__init__()
        self.inner, self.give = inner, give

    def forward(self, input_ids, labels):
        return self.give(self.inner(input_ids=input_ids, labels=labels))


class Own(nn.Module):
    """Its head starts at zero, so that every mean of cross-entropies has the same value."""

    def __init__(self, loss=functional.cross_entropy, extra=None, classes=2):
        super().__init__()
        self.body = nn.Sequential(nn.Embedding(12, 4), nn.Flatten(), nn.BatchNorm1d(20))
        self.head, self.loss, self.extra = nn.Linear(20, classes), loss, extra
        nn.init.zeros_(self.head.weight), nn.init.zeros_(self.head.bias)

    def forward(self, input_ids, labels):
        hidden = self.body(input_ids)
        logits = self.head(hidden)
        extra = self.extra(self, hidden) if self.extra else 0
        return {"loss": self.loss(logits, labels) + extra, "logits": logits}


def class_weights(*weights):
    return lambda logits, labels: functional.cross_entropy(
        logits, labels, torch.tensor(weights).to(logits.device, non_blocking=True)
    )


def with_a_rare_class():
    model = Own(class_weights(1.0, 1.0, 19.0), classes=3)
    model.body[2] = torch.nn.Identity()
    torch.nn.init.normal_(model.head.weight)
    return model


def decay(model, _=None):
    return 0.01 * sum(part.square().sum() for part in model.parameters())


def focal(logits, labels):
    losses = functional.cross_entropy(logits, labels, reduction="none")
    return ((1 - (-losses).exp()) ** 2 * losses).mean()


WITH_AN_IMAGE = TOKENS.index_fill(1, torch.tensor(0), 11)


def spans(starts, ends):
    rows = zip(TOKENS, starts, ends, strict=True)
    return [{"input_ids": t, "start_positions": s, "end_positions": e} for t, s, e in rows]


WORKING = {
    "causal": (llama, rows_of(TOKENS)),
    "causal with a prompt": (llama, rows_of(SOME)),
    "BERT as a decoder": (lambda: bert("LMHeadModel", is_decoder=True), rows_of(TOKENS)),
    "sequence to sequence": (t5, rows_of(TOKENS.flip(1)[:, :3])),
    "masked": (lambda: bert("ForMaskedLM"), rows_of(SOME)),
    "vision-language": (llava, rows_of(SOME, WITH_AN_IMAGE, pixel_values=PIXELS)),
    "experts": (mixtral, rows_of(TOKENS)),
    "token classes": (
        lambda: bert("ForTokenClassification"),
        rows_of(SOME.where(SOME < 0, SOME % 2)),
    ),
    "sequence classes": (bert, rows_of(CLASSES)),
    "a decoder's classes": (lambda: llama("ForSequenceClassification"), rows_of(CLASSES)),
    "image classes": (
        lambda: transformers.ViTForImageClassification(transformers.ViTConfig(**VISION)),
        rows_of(CLASSES, None, pixel_values=PIXELS),
    ),
    "multiple choice": (
        lambda: bert("ForMultipleChoice"),
        rows_of(CLASSES, torch.stack([TOKENS, TOKENS.flip(1)], 1)),
    ),
    "answer spans": (lambda: bert("ForQuestionAnswering"), spans(CLASSES, TOKENS[:, 1] % 5)),
    "several labels": (lambda: bert(num_labels=5), rows_of(TOKENS % 2 / 1)),
    "regression": (lambda: bert(num_labels=1), rows_of(TOKENS[:, 0] / 9)),
    "LoRA": (lora, rows_of(TOKENS)),
    "prompt tuning": (prompt_tuned, rows_of(TOKENS)),
    "compiled": (lambda: torch.compile(llama(), backend="aot_eager"), rows_of(TOKENS)),
    "wrapped": (lambda: Wrapped(llama()), rows_of(TOKENS)),
    "tuples": (lambda: Wrapped(llama(), lambda found: found.to_tuple()), rows_of(TOKENS)),
    "own loss": (Own, rows_of(CLASSES)),
    "own penalty": (lambda: Own(extra=decay), rows_of(CLASSES)),
}

REFUSED = {
    "class weights": lambda: Own(class_weights(1.0, 19.0)),
    "slight class weights": lambda: Own(class_weights(1.0, 1.2)),
    "focal": lambda: Own(focal),
    "a sum": lambda: Own(lambda *both: functional.cross_entropy(*both, reduction="sum")),
    "a tiny penalty on activations": lambda: Own(extra=lambda _, h: 1e-9 * h.square().mean()),
    "probabilities as logits": lambda: Wrapped(
        bert(), lambda found: {"loss": found.loss, "logits": found.logits.softmax(1)}
    ),
    "no logits": lambda: Wrapped(bert(), lambda found: {"loss": found.loss}),
}


def new_trainer(build, rows, kind=LeveragedVolumeTrainer, arguments=(), **options):
    torch.manual_seed(0)
    usual = {"save_strategy": "no", "per_device_train_batch_size": 12, "num_train_epochs": 1}
    usual |= {"remove_unused_columns": False, **QUIET, **SGD}
    arguments = transformers.Seq2SeqTrainingArguments("saved", **usual | dict(arguments))
    return kind(build(), arguments, train_dataset=rows, eval_dataset=rows, **options)


def change(trainer):
    """What training adds to the parameters and buffers."""

    def flat():
        return torch.cat([part.flatten().float() for part in trainer.model.state_dict().values()])

    before = flat()
    trainer.train()
    return flat() - before


def assert_same_step(ours, plain, tolerance=1e-4, miscounts=False):
    # The plain Trainer's own count of tokens can be off by one a row, which scales its step:
    # in transformers 4 for every causal model. Without that count it takes the model's mean.
    if miscounts or transformers.__version__ < "5":
        plain.model_accepts_loss_kwargs = False
    ours, plain = change(ours), change(plain)
    assert plain.norm() > 0
    assert (ours - plain).norm() <= tolerance * plain.norm()


def batch_of(rows, weights=None):
    batch = transformers.default_data_collator(rows)
    weights = torch.ones(len(rows)) if weights is None else weights
    return batch | {"torchlvs_weights": weights, "torchlvs_rows": torch.arange(len(rows))}
