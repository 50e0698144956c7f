"""One training job under each framework, whole and resumed. One process or two ranks can run it."""

import lightning
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from tests.callback.training import new_trainer
from torchlvs import LeveragedVolumeCallback, LeveragedVolumeSampler, WeightedDataset

ROWS, EPOCHS, BATCH_SIZE = 48, 3, 6
INPUTS = torch.randn(ROWS, 3, generator=torch.Generator().manual_seed(1))
DATASET = TensorDataset(INPUTS, INPUTS.prod(1))


def new_model():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        return nn.Sequential(nn.Linear(3, 5), nn.Tanh(), nn.Linear(5, 1))


def new_sampler(adaptive, seed):
    return LeveragedVolumeSampler(INPUTS, ROWS, adaptive=adaptive, draw_size=BATCH_SIZE, seed=seed)


class Job:
    def __init__(self, adaptive, seed=0, **options):
        self.adaptive, self.seen = adaptive, []
        self.model, self.sampler = new_model(), new_sampler(adaptive, seed)
        self.optimiser = torch.optim.SGD(self.model.parameters(), 0.1)
        dataset = WeightedDataset(DATASET, rows=True)
        self.loader = DataLoader(dataset, BATCH_SIZE, sampler=self.sampler, **options)

    def watch(self):
        if self.adaptive:
            self.sampler.watch(self.model[-1])

    def loss(self, model, batch):
        (inputs, targets), weights, rows = batch
        self.seen.append(list(zip(rows.tolist(), weights.tolist(), strict=True)))
        losses = (model(inputs)[:, 0] - targets) ** 2
        if self.adaptive:
            self.sampler.observe(rows, losses)
        return (weights * losses).mean()


def under_fabric(adaptive, ranks, folder):
    """Each returns the batches of the whole run, and of each resumed run by its steps done."""

    def run(start):
        job = Job(adaptive, seed=start)
        job.watch()
        model, optimiser = fabric.setup(job.model, job.optimiser)
        loader, state = fabric.setup_dataloaders(job.loader), {"model": model, "s": job.sampler}
        if start:
            fabric.load(f"{folder}/{start}.ckpt", state)
        for _ in range(start // len(loader), EPOCHS):
            for batch in loader:
                optimiser.zero_grad()
                fabric.backward(job.loss(model, batch))
                optimiser.step()
                if not start and len(job.seen) in stops(ranks):
                    fabric.save(f"{folder}/{len(job.seen)}.ckpt", state)
        return job.seen

    fabric = lightning.Fabric(
        accelerator="cpu", strategy="ddp" if ranks > 1 else "auto", devices=ranks
    )
    fabric.launch()
    return run(0), {start: run(start) for start in stops(ranks)}


def under_accelerate(adaptive, ranks, folder):
    from accelerate import Accelerator

    def run(start):
        job, accelerator = Job(adaptive, seed=start), Accelerator(cpu=True)
        job.watch()
        model, optimiser, loader = accelerator.prepare(job.model, job.optimiser, job.loader)
        accelerator.register_for_checkpointing(job.sampler)
        if start:
            accelerator.load_state(f"{folder}/{start}")
        first, done = divmod(start, len(loader))
        for epoch in range(first, EPOCHS):
            is_partial = done and epoch == first
            for batch in accelerator.skip_first_batches(loader, done) if is_partial else loader:
                optimiser.zero_grad()
                accelerator.backward(job.loss(model, batch))
                optimiser.step()
                if not start and len(job.seen) in stops(ranks):
                    accelerator.save_state(f"{folder}/{len(job.seen)}")
        accelerator.wait_for_everyone()
        return job.seen

    return run(0), {start: run(start) for start in stops(ranks)}


class Module(lightning.LightningModule):
    def __init__(self, job):
        super().__init__()
        self.job, self.net = job, job.model

    def training_step(self, batch):
        return self.job.loss(self.net, batch)

    def configure_optimizers(self):
        return self.job.optimiser


def under_lightning(adaptive, ranks, folder, **loader):
    def run(start):
        job = Job(adaptive, seed=start, **loader)
        how = {"watch": "net.2"} if adaptive else {"embed": lambda _, batch: batch[0]}
        saver = ModelCheckpoint(folder, "{step}", save_top_k=-1, every_n_train_steps=1)
        callbacks = [LeveragedVolumeCallback(job.sampler, **how), *[saver] * (not start)]
        options = {"strategy": "ddp", "devices": ranks} if ranks > 1 else {}
        path = f"{folder}/step={start}.ckpt" if start else None
        new_trainer(*callbacks, max_epochs=EPOCHS, **options).fit(
            Module(job), job.loader, ckpt_path=path
        )
        return job.seen

    return run(0), {start: run(start) for start in stops(ranks)}


class Keyed(nn.Module):
    def __init__(self):
        super().__init__()
        self.net = new_model()

    def forward(self, inputs, labels):
        return {"logits": self.net(inputs)}


def under_the_trainer(adaptive, ranks, folder):
    from transformers import TrainingArguments

    from torchlvs.hf import LeveragedVolumeTrainer

    class Recording(LeveragedVolumeTrainer):
        def compute_loss(self, model, inputs, **options):
            rows, weights = inputs["torchlvs_rows"].tolist(), inputs["torchlvs_weights"].tolist()
            self.seen.append(list(zip(rows, weights, strict=True)))
            return super().compute_loss(model, inputs, **options)

    def run(start):
        arguments = TrainingArguments(
            folder,
            per_device_train_batch_size=BATCH_SIZE,
            num_train_epochs=EPOCHS,
            learning_rate=0.05,
            save_steps=1,
            save_strategy="no" if start else "steps",
            ddp_backend="gloo" if ranks > 1 else None,
            **QUIET,
        )
        trainer = Recording(
            Keyed(),
            arguments,
            train_dataset=WeightedDataset(
                [{"inputs": x, "labels": y, "x": ""} for x, y in DATASET]
            ),
            sampler=new_sampler(adaptive, start),
            watch="net.2" if adaptive else None,
            row_losses=lambda outputs, inputs: (outputs["logits"][:, 0] - inputs["labels"]) ** 2,
        )
        trainer.seen = []
        trainer.train(f"{folder}/checkpoint-{start}" if start else None)
        trainer.accelerator.wait_for_everyone()
        return trainer.seen

    return run(0), {start: run(start) for start in stops(ranks)}


def stops(ranks):
    """After the first epoch, and before the second one's last batch, which loaders fetch ahead."""
    steps = ROWS // BATCH_SIZE // ranks
    return steps, 2 * steps - 1


QUIET = {"use_cpu": True, "report_to": "none", "disable_tqdm": True, "dataloader_pin_memory": False}
FRAMEWORKS = {
    "Lightning": under_lightning,
    "Fabric": under_fabric,
    "Accelerate": under_accelerate,
    "Trainer": under_the_trainer,
}
