"""The Trainer's loop in one process. tests/callback/test_ranks.py has it on two ranks."""

import pytest
import torch
from torch.nn import functional
from transformers import Seq2SeqTrainer, Trainer

from tests.callback import frameworks
from tests.hf.models import CLASSES, TOKENS, WORKING, assert_same_step, bert, new_trainer, rows_of
from torchlvs import LeveragedVolumeSampler
from torchlvs.hf import LeveragedVolumeTrainer

ROWS = rows_of(CLASSES)


def test_accumulated_batches_make_the_step_of_one_large_batch():
    def trained(size):
        arguments = {"per_device_train_batch_size": size, "gradient_accumulation_steps": 12 // size}
        arguments |= {"num_train_epochs": 3, "logging_steps": 1}
        trainer = new_trainer(bert, ROWS, arguments=arguments, watch="classifier")
        trainer.train()
        assert trainer.state.log_history[2]["lvs/estimated_gain"] > 1
        assert trainer.sampler.state_dict()["sketches"].any()
        assert not trainer.model.classifier._forward_hooks
        return trainer.evaluate()["eval_loss"], trainer.model.classifier.weight

    torch.testing.assert_close(trained(4), trained(12), atol=1e-5, rtol=0)


def test_accumulated_batches_with_a_compute_loss_func_make_the_plain_step():
    def summed(outputs, labels, num_items_in_batch):
        loss = functional.cross_entropy(outputs.logits, labels, reduction="sum")
        return loss / num_items_in_batch

    def row_losses(outputs, inputs):
        return functional.cross_entropy(outputs.logits, inputs["labels"], reduction="none")

    arguments = {"per_device_train_batch_size": 3, "gradient_accumulation_steps": 4}
    options = {"arguments": arguments, "compute_loss_func": summed}
    ours = new_trainer(bert, ROWS, row_losses=row_losses, **options)
    assert_same_step(ours, new_trainer(bert, ROWS, Trainer, **options))
    assert ours.compute_loss_func is summed


def test_a_resumed_run_serves_the_rows_of_the_whole_run():
    whole, resumed = frameworks.under_the_trainer(True, 1, "saved")
    assert resumed == {start: whole[start:] for start in resumed}


@pytest.mark.parametrize("given", [False, True], ids=["its own sampler", "the user's"])
def test_runs_with_model_init_are_equal(given):
    def new(seed):
        sampler = LeveragedVolumeSampler(ROWS, 12, adaptive=True, seed=0) if given else None
        arguments = {"num_train_epochs": 3, "per_device_train_batch_size": 4, "seed": seed}
        options = {"model_init": lambda: bert(), "watch": "classifier", "sampler": sampler}
        return new_trainer(lambda: None, ROWS, arguments=arguments, **options)

    def trained(trainer):
        trainer.train()
        return trainer.model.classifier.weight.tolist()

    trainer = new(seed=1)
    assert trained(trainer) == trained(trainer) == trained(trainer)
    trainer.args.seed = 2
    assert trained(trainer) == trained(new(seed=2))


def test_predict_with_generate_shows_the_way_and_the_way_works():
    build, rows = WORKING["sequence to sequence"]
    arguments = {"predict_with_generate": True, "generation_max_length": 4}
    with pytest.raises(ValueError, match=r"\(LeveragedVolumeTrainer, Seq2SeqTrainer\)"):
        new_trainer(build, rows, arguments=arguments).predict(rows)
    evaluating = arguments | {"eval_strategy": "epoch"}
    early = new_trainer(build, rows, arguments=evaluating, compute_metrics=lambda _: {})
    with pytest.raises(ValueError, match="Seq2SeqTrainer"):
        early.train()
    assert early.state.global_step == 0

    class Both(LeveragedVolumeTrainer, Seq2SeqTrainer):
        pass

    ours, plain = (new_trainer(build, rows, kind, arguments) for kind in (Both, Seq2SeqTrainer))
    assert_same_step(ours, plain)
    generated = ours.model.eval().generate(TOKENS, max_length=4)
    assert ours.predict(rows).predictions[:, :4].tolist() == generated.tolist()


def test_bad_arguments_name_the_fix_and_leave_no_hook():
    with pytest.raises(ValueError, match=r"Choose from.*classifier"):
        new_trainer(bert, ROWS, watch="head").train()
    trainer = new_trainer(bert, ROWS, watch="classifier", row_losses=lambda found, _: found.loss)
    with pytest.raises(ValueError, match='reduction="none"'):
        trainer.train()
    assert not trainer.model.classifier._forward_hooks
    with pytest.raises(ValueError, match="Pass row_losses too"):
        new_trainer(bert, ROWS, compute_loss_func=print)
