"""The sampler: which epoch is served, to which rank, and from where after a restart."""

import math
import warnings
from collections.abc import Iterator, Mapping
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch.utils.data import DistributedSampler

from torchlvs._checks import Ridge, check_integer, check_ridge
from torchlvs._random import random_stream, resolve_seed
from torchlvs._storage import check_version
from torchlvs.data._dataset import WeightedIndex, is_dataset, unwrapped
from torchlvs.data._law import Draw, Law
from torchlvs.data._replicas import Replicas, world
from torchlvs.linalg.ranks import Ranks
from torchlvs.pool import factors_of

_STATE_FORMAT = "torchlvs.sampler"
_STATE_VERSION = 1


class LeveragedVolumeSampler(DistributedSampler):
    """Draws each epoch's rows by leveraged volume sampling, each with its importance weight.

    Rows can repeat. Over a :class:`WeightedDataset`, ``(weight * loss).mean()`` of any batch is
    unbiased for the mean loss of all rows. A draw depends on the features, the seed and the epoch
    alone. It is a ``DistributedSampler``, so Lightning leaves it as it is.

    Args:
        source: Features, a :class:`Pool`, or a dataset whose features come later from
            :meth:`set_features`.
        num_samples: Indices in an epoch, summed over ranks. It is rounded up to a multiple of
            their number.
        draw_size: Make each run of this many indices a draw of its own. Set it to one rank's
            batch size for diverse mini-batches. By default the epoch is one draw.
        ridge: As for :func:`select`, with the size of a draw as the budget.
        uniform_mix: From 0 to 1: the share of the rows beyond the determinantal core that are
            drawn uniformly and not by leverage. It bounds the weights.
        seed: ``None`` takes one from torch's global generator, and ranks then use rank 0's.
        num_replicas: The number of ranks. By default the process group's, whenever that starts.
        rank: This process's rank, likewise.

    Example:
        >>> sampler = LeveragedVolumeSampler(torch.tensor([[0.0], [0.0], [0.0], [1.0]]), 4)
        >>> rare = max(sampler)
        >>> int(rare), round(rare.weight, 3)
        (3, 0.5)
    """

    def __init__(
        self,
        source: Any,
        num_samples: int,
        *,
        draw_size: int | None = None,
        ridge: Ridge = "auto",
        uniform_mix: float = 0.0,
        seed: int | None = None,
        num_replicas: int | None = None,
        rank: int | None = None,
    ) -> None:
        # DistributedSampler's own constructor needs the process group, which may not exist yet.
        self.num_samples = check_integer(num_samples, "num_samples")
        self._draw_size = None if draw_size is None else check_integer(draw_size, "draw_size")
        self._ridge, self._uniform_mix = check_ridge(ridge), _check_mix(uniform_mix)
        self._replicas = Replicas(num_replicas, rank)
        self.seed, self._seed_is_shared = resolve_seed(seed), seed is not None
        self.epoch, self._epoch_is_set = 0, False
        self._position = 0  # indices that this rank has been served of the epoch
        self._resumes = False  # whether the next pass carries on from there
        self._unserved_epoch = 0  # one that was set, and then replaced by a loaded state
        self._law: Law | None = None
        self._draws: dict[int, Draw] = {}
        # The callback turns these on around the start of a run: to serve uniform rows to the
        # iterator that Lightning makes ahead of the hooks, and to ignore Lightning's set_epoch.
        self._stands_in = self._keeps_epoch = False
        self._num_rows = len(unwrapped(source)) if is_dataset(source) else None
        if self._num_rows is None:
            self.set_features(source)

    @property
    def num_replicas(self) -> int:  # type: ignore[override]
        """The number of ranks that share an epoch."""
        return self._replicas.count()

    @property
    def rank(self) -> int:  # type: ignore[override]
        """This process's place among them."""
        return self._replicas.place()

    @property
    def total_size(self) -> int:  # type: ignore[override]
        """``num_samples``, rounded up so that the ranks get equal shares."""
        return len(self) * self.num_replicas

    def __len__(self) -> int:
        return math.ceil(self.num_samples / self.num_replicas)

    def __iter__(self) -> Iterator[WeightedIndex]:
        return _Pass(self)

    def set_features(self, features: Any) -> None:
        """Draw from these features, or this :class:`Pool`, from the next pass on."""
        factors = factors_of(features)
        if self._num_rows not in (None, factors.num_rows):
            raise ValueError(
                f"features has {factors.num_rows} rows, and the sampler's source has "
                f"{self._num_rows}. Pass one embedding for each row of the dataset, in order."
            )
        law = Law(factors, self._size_of_draws(), self._ridge, self._uniform_mix)
        if factors.rows.ranks.count > 1:
            self._share_seed(factors.rows.ranks)
        self._law, self._num_rows, self._draws = law, factors.num_rows, {}

    def set_epoch(self, epoch: int) -> None:
        """Serve this epoch until the next call. Without any call, each pass is a new epoch."""
        epoch = check_integer(epoch, "epoch", 0)
        if self._keeps_epoch:
            return
        if epoch != self.epoch:
            self._position, self._resumes = 0, False
        self.epoch, self._epoch_is_set = epoch, True

    def state_dict(self) -> dict[str, Any]:
        """The seed, the place in the epoch, and the rows already drawn, but no features."""
        return {
            "format": _STATE_FORMAT,
            "version": _STATE_VERSION,
            "settings": self._settings(),
            "seed": self.seed,
            "seed_is_shared": self._seed_is_shared,
            "epoch": self.epoch,
            "epoch_is_set": self._epoch_is_set,
            "served": self._position * self.num_replicas,
            "draws": [
                {"epoch": epoch, "rows": torch.from_numpy(rows), "weights": torch.from_numpy(w)}
                for epoch, (rows, w) in self._draws.items()
            ],
        }

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Carry on from :meth:`state_dict`: the next pass finishes the epoch that was under way."""
        if differences := self._differences_from(state):
            raise ValueError(
                f"The state was saved with {differences}. Build the sampler as it was then."
            )
        self._draws = {
            draw["epoch"]: Draw(draw["rows"].cpu().numpy(), draw["weights"].cpu().numpy())
            for draw in state["draws"]
        }
        self.seed, self._seed_is_shared = state["seed"], state["seed_is_shared"]
        self._unserved_epoch = self.epoch if self._epoch_is_set and not self._position else 0
        self.epoch, self._epoch_is_set = state["epoch"], state["epoch_is_set"]
        self._position = math.ceil(state["served"] / self.num_replicas)
        self._resumes = 0 < self._position < len(self)

    def _settings(self) -> dict[str, Any]:
        return {
            "num_rows": self._num_rows,
            "num_samples": self.num_samples,
            "draw_size": self._draw_size,
            "ridge": self._ridge,
            "uniform_mix": self._uniform_mix,
        }

    def _differences_from(self, state: Mapping[str, Any]) -> str:
        if not isinstance(state, Mapping) or state.get("format") != _STATE_FORMAT:
            raise ValueError("This is not a sampler's state. Pass what its state_dict returned.")
        check_version(state.get("version"), _STATE_VERSION, "The sampler's state")
        return ", ".join(
            f"{name}={state['settings'][name]!r} (now {value!r})"
            for name, value in self._settings().items()
            if state["settings"][name] != value
        )

    def _size_of_draws(self) -> int:
        return min(self._draw_size or self.total_size, self.total_size)

    def _share_seed(self, ranks: Ranks) -> None:
        self.seed, self._seed_is_shared = ranks.gather(self.seed)[0], True

    def _holds(self, epoch: int) -> bool:
        """Whether the epoch is drawn already, and for this number of ranks."""
        return epoch in self._draws and len(self._draws[epoch].rows) == self.total_size

    def _draw(self, epoch: int) -> Draw:
        """The epoch on all ranks. It is kept until a later one is served."""
        if self._holds(epoch):
            return self._draws[epoch]
        if self._law is None:
            raise RuntimeError(
                f"The sampler has no features to draw epoch {epoch} from. Call "
                "sampler.set_features(embeddings), or add a LeveragedVolumeCallback to the Trainer."
            )
        if not self._seed_is_shared and self.num_replicas > 1:
            if self.num_replicas != world().count:
                warnings.warn(
                    "With seed=None and no process group of num_replicas ranks, the ranks share "
                    "a draw only if torch is seeded alike on all. Pass a seed.",
                    stacklevel=2,
                )
            self._share_seed(world() if self.num_replicas == world().count else Ranks())
        if self._law.size != self._size_of_draws():  # the process group has started since
            self._law = Law(
                self._law.factors, self._size_of_draws(), self._ridge, self._uniform_mix
            )
        self._draws[epoch] = self._law.draw(self.total_size, self.seed, epoch)
        return self._draws[epoch]

    def _begin_pass(self) -> tuple[int, int]:
        """The epoch and the position at which a new pass starts."""
        resumes, self._resumes = self._resumes, False
        if not resumes:
            if self._position > 0 and not self._epoch_is_set:
                self.epoch += 1
            self._position = 0
        return self.epoch, self._position

    def _own_share(self, epoch: int) -> Draw:
        if self._stands_in and self._num_rows and not self._holds(epoch):
            rng = random_stream(self.seed, "stand-in", epoch, self.rank)
            return Draw(rng.integers(self._num_rows, size=len(self)), np.ones(len(self)))
        rows, weights = self._draw(epoch)
        self._draws = {later: draw for later, draw in self._draws.items() if later >= epoch}
        share = self._replicas.share(len(rows), self._size_of_draws())
        return Draw(rows[share], weights[share])


class _Pass(Iterator[WeightedIndex]):
    """One pass. It starts at its first index, because loaders make iterators that they never use.

    It has a state of its own so that ``StatefulDataLoader`` can tell a pass that is used up from
    one that has not begun.
    """

    def __init__(self, sampler: LeveragedVolumeSampler) -> None:
        self._sampler = sampler
        self._epoch: int | None = None
        self._position = 0
        self._indices = self._serve()

    def __next__(self) -> WeightedIndex:
        return next(self._indices)

    def state_dict(self) -> dict[str, Any]:
        return {"epoch": self._epoch, "served": self._position * self._sampler.num_replicas}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        sampler = self._sampler
        self._epoch = state["epoch"]
        self._position = math.ceil(state["served"] / sampler.num_replicas)
        sampler._resumes = False
        # The loader loads only when it is iterated, which is after the loop's set_epoch.
        if sampler._unserved_epoch > sampler.epoch:
            sampler.set_epoch(sampler._unserved_epoch)

    def _serve(self) -> Iterator[WeightedIndex]:
        sampler = self._sampler
        if self._epoch is None:
            self._epoch, self._position = sampler._begin_pass()
        if self._position >= len(sampler):
            return
        guessed_epoch = not sampler._epoch_is_set
        rows, weights = (part[self._position :] for part in sampler._own_share(self._epoch))
        for index in map(WeightedIndex, rows.tolist(), weights.tolist()):
            self._position += 1
            if sampler.epoch == self._epoch:
                sampler._position = self._position
            elif guessed_epoch and sampler._epoch_is_set:
                guessed_epoch = False
                warnings.warn(
                    f"set_epoch({sampler.epoch}) came after the loader had begun epoch "
                    f"{self._epoch}, which this pass repeats. To resume under Lightning with "
                    "workers, add a LeveragedVolumeCallback, or in train_dataloader call "
                    "sampler.set_epoch(self.trainer.fit_loop.epoch_progress.current.processed).",
                    stacklevel=2,
                )
            yield index


def _check_mix(value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) <= 1:
        raise ValueError(f"uniform_mix={value!r} is not valid. Pass a number from 0 to 1.")
    return float(value)
