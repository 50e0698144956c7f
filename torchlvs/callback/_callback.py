"""When to embed, draw and refit during a Lightning run, and what a checkpoint keeps of it."""

import logging
import time
from collections.abc import Callable
from operator import attrgetter
from typing import Any

import numpy as np
import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.utilities.seed import isolate_rng

from torchlvs._checks import check_integer
from torchlvs._random import random_stream
from torchlvs._storage import check_version
from torchlvs.callback._batches import submodule
from torchlvs.callback._embedding import Embedded, Embedder, ranks_of
from torchlvs.callback._loaders import loader_using, rows_per_batch
from torchlvs.data._dataset import unwrapped
from torchlvs.data._law import Draw
from torchlvs.data._sampler import LeveragedVolumeSampler
from torchlvs.head import RidgeHead
from torchlvs.pool import Pool

logger = logging.getLogger(__name__)

_STATE_VERSION = 1
# Draws are made ahead for at least this many epochs past max_epochs, which a restart may raise.
_SPARE_EPOCHS = 32
_EPOCHS_WITHOUT_A_LIMIT = 1000


class LeveragedVolumeCallback(Callback):
    """Keeps a :class:`LeveragedVolumeSampler` supplied with the model's own embeddings.

    It embeds the dataset before the first batch and then every ``every_n_epochs``: in eval mode,
    without gradients, on the trainer's device and at its precision. Under DDP each rank embeds
    and keeps only its part. It logs ``lvs/rank``, ``lvs/effective_sample_size``,
    ``lvs/max_weight`` and ``lvs/selection_seconds`` for each epoch.

    Args:
        sampler: The training loader's sampler, or the name of the attribute that holds it once
            ``setup`` has run, on the data module or else the module.
        dataset: The rows to embed, in the order of the loader's, or its name likewise. It may be
            the same rows without augmentation.
        embed: ``embed(module, batch)`` returns the embeddings of a batch, which comes without
            weights. A string names a submodule to apply to the batch's first element.
        head: The name of a :class:`RidgeHead` in the module, to refit before each epoch from
            that epoch's rows and weights.
        every_n_epochs: Epochs from one embedding pass to the next. Each still gets a new draw.
        batch_size: Rows to embed at a time.
        targets: Where the head's targets are: a key or position in the batch, or a function of
            it. By default the second element, or a dict's ``labels``, ``target`` or ``y``.
        collate_fn: Makes a batch of the dataset's plain items. By default the training loader's
            collate function is used.
        num_workers: Processes that load the rows to embed. By default the training loader's.
    """

    def __init__(
        self,
        sampler: LeveragedVolumeSampler | str,
        dataset: Any,
        *,
        embed: str | Callable[[Any, Any], Any],
        head: str | None = None,
        every_n_epochs: int = 1,
        batch_size: int = 256,
        targets: int | str | Callable[[Any], Any] | None = None,
        collate_fn: Callable[[Any], Any] | None = None,
        num_workers: int | None = None,
    ) -> None:
        if not (isinstance(embed, str) or callable(embed)) or isinstance(embed, torch.nn.Module):
            raise TypeError(
                f"embed is a {type(embed).__name__}. Pass the name of a submodule, or a function "
                "embed(module, batch)."
            )
        if not isinstance(head, str | None):
            raise TypeError(f'head is a {type(head).__name__}. Pass its name, as in head="head".')
        self._given = (sampler, dataset)
        self._head, self._every_n_epochs = head, check_integer(every_n_epochs, "every_n_epochs")
        self._embedder = Embedder(
            embed,
            targets,
            with_targets=head is not None,
            batch_size=check_integer(batch_size, "batch_size"),
            collate_fn=collate_fn,
            num_workers=num_workers and check_integer(num_workers, "num_workers", 0),
        )
        self._sampler: LeveragedVolumeSampler
        self._is_bound = False
        if not isinstance(sampler, str) and not isinstance(dataset, str):
            self._bind(sampler, dataset)
        self._loaded: dict[str, Any] | None = None
        self._forget_progress()

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        """Start afresh, unless a checkpoint is loaded after this."""
        if stage != "fit":
            return
        self._loaded = None
        self._forget_progress()
        if self._is_bound:  # already, for the Tuner, which runs ahead of on_fit_start
            self._sampler._stands_in = True

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Check the arguments, and get the sampler ready for Lightning's early iterator."""
        self._bind(*(_resolved(given, trainer) for given in self._given))
        if isinstance(self._embedder.embed, str):
            submodule(pl_module, self._embedder.embed, "embed")
        if self._head is not None:
            self._head_of(pl_module)
        self._sampler._share_seed(ranks_of(trainer))
        self._sampler._stands_in = True
        self._sampler.set_epoch(trainer.current_epoch)
        self._restore()

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Prepare the first epoch of this run, and discard what workers fetched before that.

        Only now are the epoch and the loader known, and Lightning has made its iterator already.
        """
        self._sampler._stands_in = False
        restored_late = self._restore()  # as sharded strategies do
        if self._prepare_epoch(trainer) or restored_late:
            with isolate_rng():
                iter(trainer.fit_loop._data_fetcher)  # type: ignore[arg-type]
        # Resuming under max_steps, Lightning sets the epoch one too high, and skips the next hook.
        self._sampler._keeps_epoch = True

    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Embed if it is due, draw, refit the head and log."""
        self._prepare_epoch(trainer)
        weights = self._sampler._draw(self._sampler.epoch).weights
        figures = {
            "lvs/rank": float(self._rank),
            "lvs/effective_sample_size": float(weights.sum() ** 2 / np.square(weights).sum()),
            "lvs/max_weight": float(weights.max()),
            "lvs/selection_seconds": self._seconds,
        }
        pl_module.log_dict(figures, reduce_fx="max", sync_dist=True, batch_size=1)

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        """Count the rows trained on, which is fewer than workers have taken from the sampler."""
        self._rows_done = min((batch_idx + 1) * self._rows_per_batch, len(self._sampler))

    def on_exception(
        self, trainer: Trainer, pl_module: LightningModule, exception: BaseException
    ) -> None:
        """Leave the sampler as it is without a trainer."""
        self.teardown(trainer, pl_module, "fit")

    def teardown(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        """Leave the sampler as it is without a trainer."""
        if self._is_bound:
            self._sampler._stands_in = self._sampler._keeps_epoch = False

    def state_dict(self) -> dict[str, Any]:
        """The rows and weights of each epoch up to the next embedding pass."""
        if self._loaded is not None or self._epoch is None:
            return self._loaded or {}
        sampler = self._sampler.state_dict()
        sampler.update(epoch=self._epoch, served=self._rows_done * self._sampler.num_replicas)
        return {"version": _STATE_VERSION, "rank": self._rank, "sampler": sampler}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Load the sampler, and again when the run starts: one given by name exists only then."""
        check_version(state_dict.get("version"), _STATE_VERSION, "The callback's state")
        self._loaded = state_dict
        if self._is_bound and not self._sampler._differences_from(state_dict["sampler"]):
            self._sampler.load_state_dict(state_dict["sampler"])

    def _forget_progress(self) -> None:
        self._epoch: int | None = None  # the one that is prepared
        self._rank = self._rows_done = self._rows_per_batch = 0
        self._seconds = 0.0

    def _bind(self, sampler: Any, dataset: Any) -> None:
        if not isinstance(sampler, LeveragedVolumeSampler):
            raise TypeError(
                f"sampler is a {type(sampler).__name__}. Pass the LeveragedVolumeSampler that the "
                "training loader uses."
            )
        self._sampler, self._dataset, self._is_bound = sampler, unwrapped(dataset), True
        self._check_length(self._dataset, "The callback's dataset")

    def _check_length(self, dataset: Any, name: str) -> None:
        if len(dataset) != self._sampler._num_rows:
            raise ValueError(
                f"{name} has {len(dataset)} rows, and the sampler's source has "
                f"{self._sampler._num_rows}. Give the sampler, the callback and the loader the "
                "same rows."
            )

    def _head_of(self, module: LightningModule) -> RidgeHead:
        head = submodule(module, str(self._head), "head")
        if not isinstance(head, RidgeHead):
            raise TypeError(
                f"head={self._head!r} is a {type(head).__name__}. Name a RidgeHead, or leave head "
                "out for a layer that the optimiser trains."
            )
        return head

    def _restore(self) -> bool:
        state, self._loaded = self._loaded, None
        if state is None:
            return False
        if differences := self._sampler._differences_from(state["sampler"]):
            logger.warning("The checkpoint has %s, so its rows are drawn anew.", differences)
            return False
        self._sampler.load_state_dict(state["sampler"])
        self._epoch, self._rank = self._sampler.epoch, state["rank"]
        self._rows_done = self._sampler._position
        return True

    def _prepare_epoch(self, trainer: Trainer) -> bool:
        """Make the epoch's draw and head ready, and say whether there was anything to do."""
        sampler, epoch = self._sampler, trainer.current_epoch
        loader = loader_using(sampler, trainer)
        self._check_length(getattr(loader, "dataset", self._dataset), "The loader's dataset")
        self._rows_per_batch = rows_per_batch(loader) or 0
        sampler._keeps_epoch = False
        sampler.set_epoch(epoch)
        if self._epoch == epoch and sampler._holds(epoch):
            return False

        start, embedded = time.perf_counter(), None
        if self._epoch is None or epoch % self._every_n_epochs == 0 or not sampler._holds(epoch):
            sampler._law = None  # frees the old embeddings before there are new ones
            embedded = self._embed(trainer, loader, np.arange(len(self._dataset)))
            self._refresh(trainer, embedded)
        if self._head is not None:
            draw = sampler._draw(epoch)
            # Between passes the backbone has moved on, so the drawn rows are embedded again.
            embedded = embedded or self._embed(trainer, loader, np.unique(draw.rows))
            self._refit(trainer, embedded, draw)
        self._epoch, self._rows_done, self._seconds = epoch, 0, time.perf_counter() - start
        return True

    def _embed(self, trainer: Trainer, loader: Any, rows: np.ndarray) -> Embedded:
        stream = random_stream(
            self._sampler.seed, "embedding", self._sampler.epoch, trainer.global_rank
        )
        return self._embedder.run(trainer, loader, self._dataset, rows, int(stream.integers(2**32)))

    def _refresh(self, trainer: Trainer, embedded: Embedded) -> None:
        """Draw every epoch up to the next pass.

        A checkpoint then needs no embeddings, and a loader never has to wait for other ranks.
        """
        sampler, epoch = self._sampler, self._sampler.epoch
        group = torch.distributed.group.WORLD if trainer.world_size > 1 else None
        pool = Pool(embedded.features, device=trainer.strategy.root_device, process_group=group)
        sampler.set_features(pool)
        next_pass = epoch - epoch % self._every_n_epochs + self._every_n_epochs
        last = trainer.max_epochs or -1
        horizon = last + _SPARE_EPOCHS if last > 0 else epoch + _EPOCHS_WITHOUT_A_LIMIT
        for ahead in range(epoch, min(next_pass, horizon)):
            sampler._draw(ahead)
        self._rank = pool.rank
        if group is not None:
            sampler._law = None  # a draw that one rank alone asked for later would hang

    def _refit(self, trainer: Trainer, embedded: Embedded, draw: Draw) -> None:
        """Fit on the drawn rows, repeats merged, with weights that sum to about n."""
        totals = np.bincount(draw.rows, draw.weights, minlength=len(self._dataset))[embedded.rows]
        drawn = torch.from_numpy(totals > 0)
        own = (embedded.features, embedded.targets, torch.from_numpy(totals))
        parts = ranks_of(trainer).gather([part[drawn] for part in own] if drawn.any() else None)
        features, targets, weights = map(torch.cat, zip(*filter(None, parts), strict=True))
        weights *= len(self._dataset) / len(draw.rows)
        self._head_of(trainer.lightning_module).fit(features, targets, weights)


def _resolved(given: Any, trainer: Trainer) -> Any:
    if not isinstance(given, str):
        return given
    for owner in (getattr(trainer, "datamodule", None), trainer.lightning_module):
        try:
            return attrgetter(given)(owner)
        except AttributeError:
            continue
    raise ValueError(
        f"Neither the data module nor the module has the attribute {given!r}. Set it in __init__ "
        "or setup, or pass the callback the object itself."
    )
