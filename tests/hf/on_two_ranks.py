"""The Trainer's part of tests/callback/ranks_script.py."""

import torch
import torch.distributed as dist
from transformers import Trainer

from tests.hf import models
from tests.hf.models import CLASSES, WORKING, batch_of, change, new_trainer, rows_of
from torchlvs.hf import LeveragedVolumeTrainer

DDP = {"ddp_backend": "gloo", "per_device_train_batch_size": 6}


def steps(name, **arguments):
    ours = new_trainer(*WORKING[name], LeveragedVolumeTrainer, DDP | arguments)
    plain = new_trainer(*WORKING[name], Trainer, DDP | arguments)
    plain.model_accepts_loss_kwargs = False  # as in assert_same_step
    return change(ours), change(plain)


def refusal(build, *labels):
    """Only rank 1 meets the last of the batches' labels."""
    trainer = new_trainer(build, rows_of(CLASSES), arguments=DDP)
    try:
        for own in (*labels[:-1], labels[-1] * dist.get_rank()):
            trainer.compute_loss(trainer.model, batch_of(rows_of(own)))
        trainer.callback_handler.on_epoch_end(trainer.args, trainer.state, trainer.control)
    except ValueError as error:
        return str(error)


def objectives():
    with torch.random.fork_rng():
        return {
            "steps": [
                steps("wrapped", ddp_find_unused_parameters=True),
                steps("LoRA", ddp_find_unused_parameters=False),
                steps("causal", per_device_train_batch_size=2, gradient_accumulation_steps=3),
                steps("sequence classes", label_smoothing_factor=0.2),
            ],
            "refusals": [
                refusal(models.REFUSED["class weights"], CLASSES),
                refusal(models.with_a_rare_class, CLASSES, CLASSES + 1),
            ],
        }
