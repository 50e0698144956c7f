"""Every use of Lightning's private attributes. Neither of the two has a public counterpart."""

from operator import attrgetter
from typing import Any

import lightning
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.utilities.seed import isolate_rng


def restart_loaders(trainer: Trainer) -> None:
    """Discard the iterators that Lightning made ahead of the hooks, and what they have fetched."""
    with isolate_rng():
        iter(_private(trainer, "fit_loop._data_fetcher"))


def before_transfer(module: LightningModule, batch: Any) -> Any:
    """Apply `on_before_batch_transfer` of the module or data module, as Lightning would."""
    return _private(module, "_on_before_batch_transfer")(batch)


def _private(owner: Any, path: str) -> Any:
    try:
        return attrgetter(path)(owner)
    except AttributeError as error:
        raise RuntimeError(
            f"LeveragedVolumeCallback needs {path}, which Lightning {lightning.__version__} no "
            "longer has. Upgrade torchlvs, or install Lightning 2.5 or 2.6."
        ) from error
