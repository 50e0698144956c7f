"""The Hugging Face Trainer in one process. tests/callback/test_ranks.py has it on two ranks."""

import pytest
import torch
import transformers

from tests.callback import frameworks
from torchlvs.hf import LeveragedVolumeTrainer

SIZES = {"vocab_size": 9, "hidden_size": 8, "num_hidden_layers": 1, "num_attention_heads": 1}
TOKENS = torch.randint(9, (12, 5), generator=torch.Generator().manual_seed(0))


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def bert(head="SequenceClassification", **options):
    torch.manual_seed(0)
    dropout = {"hidden_dropout_prob": 0, "attention_probs_dropout_prob": 0}
    config = transformers.BertConfig(intermediate_size=8, **SIZES, **dropout, **options)
    return getattr(transformers, f"Bert{head}" if "LM" in head else f"BertFor{head}")(config)


def new_trainer(model, labels, arguments=(), **options):
    rows = [{"input_ids": x, "labels": y} for x, y in zip(TOKENS, labels, strict=True)]
    arguments = transformers.TrainingArguments(
        "saved", **{**frameworks.QUIET, "save_strategy": "no", **dict(arguments)}
    )
    return LeveragedVolumeTrainer(
        model, arguments, train_dataset=rows, eval_dataset=rows, **options
    )


@pytest.mark.parametrize(
    ("options", "labels"),
    [
        ({"num_labels": 3}, TOKENS[:, 0] % 3),
        ({"num_labels": 1}, TOKENS[:, 0] / 2),
        ({"num_labels": 5}, TOKENS % 2 / 1),
        ({"head": "TokenClassification"}, (TOKENS % 2).index_fill(1, torch.tensor(0), -100)),
        ({"head": "LMHeadModel", "is_decoder": True}, TOKENS),
    ],
    ids=["classes", "numbers", "several labels", "tokens", "next tokens"],
)
def test_the_loss_is_the_weighted_mean_of_the_models_own_on_each_row(options, labels):
    model = bert(**options)
    trainer, weights = new_trainer(model, labels), torch.rand(12)
    batch = {"input_ids": TOKENS, "labels": labels}
    extra = {"torchlvs_weights": weights, "torchlvs_rows": torch.arange(12)}
    own = [model(TOKENS[[row]], labels=labels[[row]]).loss for row in range(12)]
    found = trainer.compute_loss(model, batch | extra)
    torch.testing.assert_close(found, (weights * torch.stack(own)).mean())
    torch.testing.assert_close(trainer.compute_loss(model, batch), model(**batch).loss)


def test_accumulated_batches_make_the_step_of_one_large_batch():
    def trained(size):
        arguments = {"per_device_train_batch_size": size, "gradient_accumulation_steps": 12 // size}
        arguments |= {"optim": "sgd", "learning_rate": 0.5, "max_grad_norm": 0, "logging_steps": 1}
        trainer = new_trainer(bert(), TOKENS[:, 0] % 2, arguments, watch="classifier")
        trainer.train()
        assert trainer.state.log_history[2]["lvs/estimated_gain"] > 1
        assert trainer.sampler.state_dict()["sketches"].any()
        assert not trainer.model.classifier._forward_hooks
        return trainer.evaluate()["eval_loss"], trainer.model.classifier.weight

    torch.testing.assert_close(trained(4), trained(12), atol=1e-5, rtol=0)


def test_a_resumed_run_serves_the_rows_of_the_whole_run():
    whole, resumed = frameworks.under_the_trainer(True, 1, "saved")
    assert resumed == {start: whole[start:] for start in resumed}


def test_bad_arguments_name_the_fix():
    labels = TOKENS[:, 0] % 2
    with pytest.raises(ValueError, match=r"Choose from.*classifier"):
        new_trainer(bert(), labels, watch="head").train()
    with pytest.raises(ValueError, match='reduction="none"'):
        new_trainer(bert(), labels, row_losses=lambda outputs, _: outputs.loss).train()
    with pytest.raises(ValueError, match="Pass row_losses too"):
        new_trainer(bert(), labels, compute_loss_func=print)
