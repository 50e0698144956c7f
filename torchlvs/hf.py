"""The adapter for the Hugging Face Trainer. It needs the extra `hf`."""

import logging
import os
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.utils.data import DataLoader

from torchlvs.data.adaptive.law import AdaptiveLaw
from torchlvs.data.dataset import Collate, WeightedDataset, unwrapped
from torchlvs.data.epochs import Turn
from torchlvs.data.sampler import LeveragedVolumeSampler
from torchlvs.storage import replacing

try:
    import accelerate  # noqa: F401
    from transformers import Trainer, TrainerCallback
    from transformers.models.auto.modeling_auto import MODEL_FOR_CAUSAL_LM_MAPPING_NAMES
    from transformers.trainer_utils import get_last_checkpoint
except ImportError as error:
    raise ImportError(
        "torchlvs.hf needs transformers and accelerate. Install torchlvs with the extra [hf]."
    ) from error

__all__ = ["LeveragedVolumeTrainer"]

logger = logging.getLogger(__name__)

_STATE_FILE = "torchlvs_sampler.pt"
_WEIGHTS, _ROWS = "torchlvs_weights", "torchlvs_rows"
_NO_LABEL = -100
_LOADER_OPTIONS = (
    *("num_workers", "pin_memory", "persistent_workers", "prefetch_factor"),
    *("worker_init_fn", "multiprocessing_context"),
)


class LeveragedVolumeTrainer(Trainer):
    """A `transformers.Trainer` that trains on a `LeveragedVolumeSampler`'s rows.

    It weights each row's loss, tells an adaptive sampler the losses, and keeps the sampler in its
    checkpoints. Evaluation is unchanged.

    Args:
        *args: As for `Trainer`. The training set may be plain or a `WeightedDataset`.
        sampler: By default an adaptive one over the training set, seeded by the arguments.
        watch: For an adaptive sampler, the name of the model's last layer, such as
            `"classifier"`.
        row_losses: `row_losses(outputs, inputs)` returns one loss for each row. By default it is
            the squared error or cross-entropy of `logits` and `labels`, averaged over a row's
            outputs or labelled tokens.
        **kwargs: As for `Trainer`.
    """

    def __init__(
        self,
        *args: Any,
        sampler: LeveragedVolumeSampler | None = None,
        watch: str | None = None,
        row_losses: Callable[[Any, dict[str, Any]], Tensor] | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(*args, **kwargs)
        if not isinstance(sampler, LeveragedVolumeSampler | None):
            raise TypeError(
                f"sampler is a {type(sampler).__name__}. Pass a LeveragedVolumeSampler."
            )
        if not isinstance(watch, str | None):
            raise TypeError(f'watch is a {type(watch).__name__}. Pass its name, as "classifier".')
        if getattr(self, "compute_loss_func", None) is not None and row_losses is None:
            raise ValueError("compute_loss_func gives one loss for a batch. Pass row_losses too.")
        if self.train_dataset is None:
            raise ValueError("train_dataset is missing. Pass it, or use a plain Trainer.")
        self.train_dataset: Any = unwrapped(self.train_dataset)
        self.sampler = self._adaptive_sampler() if sampler is None else sampler
        self._row_losses = row_losses
        # These make the Trainer, and not the model, average over accumulated batches.
        self.model_accepts_loss_kwargs = self.loss_is_scaled_for_ga = False
        self.add_callback(_Driver(self.sampler, watch))

    def get_train_dataloader(self) -> DataLoader:
        """The Trainer's own loader, with the sampler's rows and two more keys in each batch."""
        plain: Any = super().get_train_dataloader()  # it knows which columns to drop
        batches = getattr(plain.batch_sampler, "batch_sampler", plain.batch_sampler)
        loader = DataLoader(
            WeightedDataset(plain.dataset, rows=True),
            batch_size=getattr(batches, "batch_size", self.args.train_batch_size),
            sampler=self.sampler,
            collate_fn=partial(_collate_with_keys, plain.collate_fn),
            drop_last=self.args.dataloader_drop_last,
            **{option: getattr(plain, option) for option in _LOADER_OPTIONS},
        )
        self.sampler.epochs.replicas.leave_to_the_loader()
        return self.accelerator.prepare(loader)

    def compute_loss(
        self, model: nn.Module, inputs: Any, return_outputs: bool = False, *args: Any, **kwargs: Any
    ) -> Any:
        """The weighted mean of the rows' losses, or the usual loss for a batch without weights."""
        if _WEIGHTS not in inputs:
            return super().compute_loss(model, inputs, return_outputs, *args, **kwargs)
        inputs = dict(inputs)
        weights, rows = inputs.pop(_WEIGHTS), inputs.pop(_ROWS)
        outputs = model(**inputs)
        losses = (self._row_losses or self._usual_losses)(outputs, inputs)
        if losses.shape != weights.shape:
            raise ValueError(
                f"row_losses gave shape {tuple(losses.shape)} for {len(rows)} rows. Return one "
                'loss for each row: use reduction="none", and average over any further axes.'
            )
        if self.sampler.epochs.law.learns:
            self.sampler.observe(rows, losses)
        loss = (weights * losses).mean()
        return (loss, outputs) if return_outputs else loss

    def train(self, resume_from_checkpoint: Any = None, *args: Any, **kwargs: Any) -> Any:
        """Train as `Trainer` does. A checkpoint restores the sampler too."""
        folder = resume_from_checkpoint
        if folder is True:
            folder = get_last_checkpoint(self.args.output_dir)
        if isinstance(folder, str | os.PathLike):
            self._restore(Path(folder) / _STATE_FILE)
        try:
            return super().train(resume_from_checkpoint, *args, **kwargs)
        finally:
            self.sampler.epochs.release()

    def log(self, logs: dict[str, float], *args: Any, **kwargs: Any) -> None:
        """Add `lvs/estimated_gain` to the training loss."""
        if "loss" in logs and isinstance(self.sampler.epochs.law, AdaptiveLaw):
            logs["lvs/estimated_gain"] = self.sampler.epochs.law.estimated_gain()
        super().log(logs, *args, **kwargs)

    def _adaptive_sampler(self) -> LeveragedVolumeSampler:
        rows, args = self.train_dataset, self.args
        seed = args.seed if args.data_seed is None else args.data_seed
        return LeveragedVolumeSampler(
            rows, len(rows), adaptive=True, draw_size=args.train_batch_size, seed=seed
        )

    def _restore(self, path: Path) -> None:
        if not path.is_file():
            logger.warning("There is no %s, so the rows are drawn anew.", path)
            return
        state = torch.load(path, map_location="cpu", weights_only=True)
        if differences := self.sampler.epochs.differences_from(state):
            logger.warning("The checkpoint has %s, so its rows are drawn anew.", differences)
        else:
            self.sampler.epochs.load_state_dict(state)

    def _usual_losses(self, outputs: Any, inputs: dict[str, Any]) -> Tensor:
        logits = outputs.get("logits") if isinstance(outputs, dict) else None
        model = self.accelerator.unwrap_model(self.model)
        model = model.get_base_model() if hasattr(model, "get_base_model") else model  # PEFT
        names = {kind.__name__ for kind in type(model).__mro__}
        losses = _losses_of(
            logits,
            inputs.get("labels"),
            problem=getattr(getattr(model, "config", None), "problem_type", None),
            is_causal=not names.isdisjoint(MODEL_FOR_CAUSAL_LM_MAPPING_NAMES.values()),
            smoothing=self.args.label_smoothing_factor,
        )
        if losses is None:
            raise ValueError(
                f"The logits and labels of {type(model).__name__} do not give each row's loss. "
                "Pass row_losses, a function of the outputs and the inputs."
            )
        return losses


class _Driver(TrainerCallback):
    """Hooks the layer, starts each epoch, and saves the sampler beside each checkpoint."""

    def __init__(self, sampler: LeveragedVolumeSampler, watch: str | None) -> None:
        self._sampler, self._watch, self._epoch = sampler, watch, 0

    def on_train_begin(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        if self._watch is not None:
            self._sampler.watch(_layer_named(kwargs["model"], self._watch))
        self._epoch = int(state.epoch or 0)
        self._sampler.epochs.take_over()

    def on_epoch_begin(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        # From its start, because a resumed Trainer skips the batches that it has trained on.
        self._sampler.epochs.seek(Turn(self._epoch), 0)
        self._sampler.epochs.draw(Turn(self._epoch))
        self._epoch += 1

    def on_save(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        folder = Path(args.output_dir) / f"checkpoint-{state.global_step}"
        if args.should_save and not args.save_only_model and folder.is_dir():
            with replacing(folder / _STATE_FILE) as scratch:
                torch.save(self._sampler.state_dict(), scratch)

    def on_train_end(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        if self._watch is not None:
            self._sampler.watch(None)


def _layer_named(model: nn.Module, name: str) -> nn.Module:
    try:
        return model.get_submodule(name)
    except AttributeError:
        raise ValueError(
            f"watch={name!r} names no submodule of {type(model).__name__}. Choose from "
            f"{[child for child, _ in model.named_children()]}, with dots for deeper ones."
        ) from None


def _collate_with_keys(collate_fn: Collate, joined: Any) -> dict[str, Any]:
    batch, weights, rows = WeightedDataset.collate(collate_fn)(joined)
    if not hasattr(batch, "keys"):
        raise TypeError(f"The collator gave a {type(batch).__name__}. The Trainer needs a dict.")
    return {**batch, _WEIGHTS: weights, _ROWS: rows}


def _losses_of(
    logits: Any, labels: Any, problem: str | None, is_causal: bool, smoothing: float
) -> Tensor | None:
    """The losses whose mean the library's own heads return, or `None` for any other head."""
    if not (isinstance(logits, Tensor) and isinstance(labels, Tensor)):
        return None
    logits, count = logits.float(), len(logits)
    if problem in ("regression", "multi_label_classification"):
        is_binary = problem != "regression"
        loss = functional.binary_cross_entropy_with_logits if is_binary else functional.mse_loss
        targets = labels.to(logits.dtype).reshape(logits.shape)
        return loss(logits, targets, reduction="none").reshape(count, -1).mean(1)
    if labels.is_floating_point() or labels.numel() != logits.shape[:-1].numel():
        return None
    labels = labels.reshape(count, -1)
    if is_causal and logits.ndim == 3:
        labels = functional.pad(labels[:, 1:], (0, 1), value=_NO_LABEL)
    losses = functional.cross_entropy(
        logits.flatten(0, -2), labels.flatten(), reduction="none", label_smoothing=smoothing
    )
    return losses.view(count, -1).sum(1) / (labels != _NO_LABEL).sum(1).clamp(min=1)
