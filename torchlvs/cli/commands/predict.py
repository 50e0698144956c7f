"""``torchlvs predict``: apply a head to a file."""

from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from torchlvs._storage import replacing
from torchlvs.cli.context import Context
from torchlvs.cli.head_file import HeadFile
from torchlvs.cli.pool_file import reopen_pool
from torchlvs.cli.protection import check_no_labels, check_target
from torchlvs.cli.tables.table import counted
from torchlvs.cli.writing import check_format, write_table

_BLOCK_CELLS = 2**22


def run(context: Context, path: Path, output: Path) -> dict[str, Any]:
    """Write one prediction for each data row."""
    check_format(output, 0)
    check_target(output, [context.pool, path])
    check_no_labels(output)
    head = HeadFile.load(path)
    with context.console.working(f"Reading {context.pool.name}"):
        file = reopen_pool(context.pool, context.reading, head.recipe)
    check_format(output, len(file))
    predictions = _predict(context, head, file.features)
    frame = pl.DataFrame({"row": np.arange(len(file)), "prediction": predictions})
    with replacing(output) as scratch:
        if output.suffix.lower() == ".csv":
            frame.write_csv(scratch)  # numbers need no guard, and this is much faster
        else:
            write_table(scratch, output.name, frame.columns, frame.cast(pl.String).iter_rows())
    context.notices += file.source.notices
    context.console.say(f"Wrote {counted(len(file), 'prediction')} to {output}.")
    return {"predictions": str(output), "pool": str(context.pool), "pool_rows": len(file)}


def _predict(context: Context, stored: HeadFile, features: Any) -> np.ndarray:
    import torch

    from torchlvs.head import RidgeHead
    from torchlvs.linalg.devices import device_for

    device = context.torch_device()
    dtype = torch.float64 if device_for(device, torch.float64) == device else torch.float32
    head = RidgeHead(len(stored.weight), device=device, dtype=dtype)
    fit = {"weight": [stored.weight], "bias": [stored.bias]}
    head.load_state_dict({name: torch.tensor(values, dtype=dtype) for name, values in fit.items()})
    predictions = np.empty(len(features))
    step = max(_BLOCK_CELLS // len(stored.weight), 1)
    with context.console.working("Predicting", len(features)) as advance:
        for start in range(0, len(features), step):
            block = features[start : start + step]
            if not torch.is_tensor(block):
                block = torch.from_numpy(np.array(block, dtype=np.float64))
            predictions[start : start + step] = head(block.to(dtype).to(device))[:, 0].cpu().numpy()
            advance(len(block))
    faulty = np.flatnonzero(~np.isfinite(predictions))
    if len(faulty):
        raise ValueError(
            f"{context.pool}, row {faulty[0]}: a value is missing, infinite or too large. "
            "Correct or remove the row."
        )
    return predictions
