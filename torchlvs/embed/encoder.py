"""Find and load an encoder. Only its settings and safetensors are read, never its code."""

import json
import logging
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import torch

from torchlvs.storage import StrPath

_REMEDY = "Give a Hugging Face model's name, or a folder that save_pretrained wrote."


class Encoder:
    """A model on the Hugging Face hub or in a folder.

    Only `load` imports `transformers`, which takes seconds that a full cache can spare.
    """

    def __init__(self, name: StrPath) -> None:
        if find_spec("transformers") is None or find_spec("PIL") is None:
            raise ImportError(
                "Embedding needs transformers and Pillow. Install them with: "
                "pip install 'torchlvs[embed]'"
            )
        self.name = os.fspath(name)
        self._folder = Path(name) if Path(name).is_dir() else None
        if self._folder is None and (self.name.startswith(".") or Path(name).is_absolute()):
            raise FileNotFoundError(f"The encoder {self.name} is not a folder. {_REMEDY}")
        config = self._find("config.json")
        if config is None:
            raise ValueError(f"The encoder {self.name} has no config.json. {_REMEDY}")
        self._config = config

    def identity(self) -> list[Any]:
        """Values that change whenever the model does."""
        if self._folder is None:
            return [self.name, self._config.parent.name]  # the hub's cache has a folder per commit
        files = sorted([*self._folder.glob("*.*"), *self._folder.glob("*/config.json")])
        marks = [(file.name, file.stat().st_size, file.stat().st_mtime_ns) for file in files]
        return [str(self._folder.resolve()), marks]

    def settings(self, file: str) -> dict[str, Any]:
        """One of the model's JSON files, or nothing if it has no such file."""
        path = self._find(file)
        with self._explaining():
            return {} if path is None else dict(json.loads(path.read_bytes()))

    def load(self, part: str, **options: Any) -> Any:
        """Load a part of the model through one of the `Auto` classes of `transformers`."""
        import transformers

        if not transformers.is_torch_available():
            raise ImportError(
                f"transformers {transformers.__version__} does not work with torch "
                f"{torch.__version__}. Upgrade torch, or run: pip install 'transformers<5'"
            )
        with self._explaining(), _quietly():
            return getattr(transformers, part).from_pretrained(
                self.name, trust_remote_code=False, **options
            )

    def load_model(self, device: torch.device) -> tuple[Any, bool]:
        """Return the network in float32, and whether its pooling layer was trained."""
        model, report = self.load("AutoModel", use_safetensors=True, output_loading_info=True)
        # transformers fills absent weights with random ones, which would differ on every run.
        absent = sorted(report["missing_keys"])
        needed = [key for key in absent if not any(s in key for s in ("pooler", "decoder", "mask"))]
        if needed:
            raise ValueError(
                f"The encoder {self.name} lacks weights, such as {needed[0]}. {_REMEDY}"
            )
        return model.float().to(device).eval(), not any("pooler" in key for key in absent)

    def _find(self, file: str) -> Path | None:
        if self._folder is not None:
            return self._folder / file if (self._folder / file).is_file() else None
        from huggingface_hub import try_to_load_from_cache

        with self._explaining():
            found = try_to_load_from_cache(self.name, file)
            if found is None:
                found = self._download(file)
        return Path(found) if isinstance(found, str) else None

    def _download(self, file: str) -> str | None:
        from huggingface_hub import errors, hf_hub_download

        try:
            return hf_hub_download(self.name, file)
        except errors.EntryNotFoundError as error:
            if file == "config.json":
                raise
            # Some mirrors answer for an absent file as if they could not be reached.
            status = getattr(getattr(error.__cause__, "response", None), "status_code", None)
            if isinstance(error, errors.LocalEntryNotFoundError) and status != 404:
                warnings.warn(
                    f"The hub was not reached, so {self.name} is used without any {file}.",
                    stacklevel=2,
                )
            return None

    @contextmanager
    def _explaining(self) -> Iterator[None]:
        try:
            yield
        except MemoryError:
            raise
        except Exception as error:  # each library has its own errors
            reason = str(error).strip().partition("\n")[0]
            if "trust_remote_code" in str(error):
                reason = "it comes with code of its own, which torchlvs never runs"
            raise ValueError(
                f"Cannot load the encoder {self.name} ({reason}). {_REMEDY}"
            ) from error


@contextmanager
def _quietly() -> Iterator[None]:
    """Hide the report on unused weights, which every encoder with a task's head would print."""
    from transformers.utils import logging as reports

    level, bars = reports.get_verbosity(), reports.is_progress_bar_enabled()
    reports.set_verbosity(logging.ERROR)
    if not os.isatty(2):
        reports.disable_progress_bar()
    try:
        yield
    finally:
        reports.set_verbosity(level)
        if bars:
            reports.enable_progress_bar()
