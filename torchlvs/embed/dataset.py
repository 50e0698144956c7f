"""Any dataset as features, by a module of the user's."""

from collections.abc import Callable, Mapping
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, IterableDataset
from tqdm.auto import tqdm

from torchlvs.checks import check_integer
from torchlvs.devices import HOST
from torchlvs.embed.batches import embed_batches, on_inputs, submodule


def embed_dataset(
    module: nn.Module,
    dataset: Any,
    *,
    before: str | None = None,
    embed: Callable[[Any, Any], Any] | None = None,
    batch_size: int = 256,
    collate_fn: Callable[[Any], Any] | None = None,
    num_workers: int = 0,
    progress: bool | None = None,
) -> Tensor:
    """Extract a feature vector for each row of a dataset, in the dataset's order.

    The module runs on its own device, in eval mode and without gradients, and is left as it was.
    It gets a tuple's first element, or the entries of a dict that its `forward` names.

    Args:
        module: A backbone that gives one vector for each row, or a whole model with `before`.
        dataset: Map-style, and without random augmentation.
        before: The name of a layer, usually the last, whose input is the embedding.
        embed: `embed(module, batch)`, to call the module or pool its output in your own way.
        batch_size: As for `DataLoader`.
        collate_fn: As for `DataLoader`.
        num_workers: As for `DataLoader`.
        progress: Whether to show a bar. By default, only on a terminal.

    Returns:
        Shape `(len(dataset), d)`, on the CPU, in the dtype that the module gives.

    Examples:
        >>> model = nn.Sequential(nn.Linear(4, 16), nn.ReLU(), nn.Linear(16, 3))
        >>> embed_dataset(model, torch.randn(100, 4), before="2").shape
        torch.Size([100, 16])
    """
    if not isinstance(module, nn.Module):
        raise TypeError(
            f"module is a {type(module).__name__}. Pass an nn.Module, then the dataset."
        )
    if isinstance(dataset, DataLoader | IterableDataset) or not hasattr(dataset, "__getitem__"):
        raise TypeError(
            f"dataset is a {type(dataset).__name__}, whose rows have no positions. Pass a "
            "map-style dataset, such as a loader's .dataset."
        )
    if not (embed is None or callable(embed)):
        raise TypeError("embed must be a function embed(module, batch). Name a layer with before.")
    if not len(dataset):
        raise ValueError("dataset has no rows. Pass at least one.")
    batch_size = check_integer(batch_size, "batch_size")
    device = next(chain(module.parameters(), module.buffers()), torch.empty(0, device=HOST)).device
    run = partial(embed or on_inputs, module)
    if (
        embed is None
        and collate_fn is None
        and hasattr(dataset, "with_format")
        and not dataset.format["type"]
    ):
        dataset = dataset.with_format("torch")  # of Hugging Face, whose rows hold plain lists
    if before is not None:
        run = partial(_input_of, submodule(module, before, "before"), run)
    loader = DataLoader(
        dataset,
        batch_size,
        collate_fn=collate_fn,
        num_workers=num_workers,
        generator=torch.Generator(HOST),  # or the loader would draw from the global one
    )
    hidden = None if progress is None else not progress
    with tqdm(loader, "Embedding", leave=False, disable=hidden) as shown:
        rows = np.split(np.arange(len(dataset)), range(batch_size, len(dataset), batch_size))
        batches = zip(rows, (_moved(batch, device) for batch in shown), strict=True)
        return embed_batches(module, run, batches, len(dataset))


def _input_of(layer: nn.Module, run: Callable[[Any], Any], batch: Any) -> Any:
    seen = []

    def note(_: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        first = (*args, *kwargs.values())[0]
        # A copy, since the layer may work in place.
        seen.append(first.clone() if isinstance(first, Tensor) else first)

    with layer.register_forward_pre_hook(note, with_kwargs=True):
        run(batch)
    if len(seen) != 1:
        raise ValueError(
            f"The layer that before names ran {len(seen)} times on a batch. Name one that the "
            "module's forward calls once."
        )
    return seen[0]


def _moved(batch: Any, device: torch.device) -> Any:
    if hasattr(batch, "to"):
        return batch.to(device)
    if isinstance(batch, Mapping):
        return {key: _moved(part, device) for key, part in batch.items()}
    if isinstance(batch, list | tuple):
        parts = [_moved(part, device) for part in batch]
        return type(batch)(*parts) if hasattr(batch, "_fields") else type(batch)(parts)
    return batch
