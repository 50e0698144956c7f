"""Find and load an encoder. Only its settings and safetensors are read, never its code."""

import json
import logging
import os
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchlvs.devices import full_precision
from torchlvs.storage import StrPath

_REMEDY = "Give a Hugging Face model's name, or a folder that save_pretrained wrote."
_OWN_CODE = "comes with code of its own, which torchlvs never runs"
_WEIGHTED_MODULES = {"Dense", "LayerNorm", "StaticEmbedding"}
_MODULES = {"Transformer", "CLIPModel", "Pooling", "Dropout", "Normalize", *_WEIGHTED_MODULES}


class Encoder:
    """A model on the Hugging Face hub, held to one commit, or in a folder.

    Only `load` imports `transformers`, which takes seconds that a full cache can spare.

    Attributes:
        legacy: Whether to read it as 0.1.0 did, faults included, for heads fitted then.
        modules: The class's name and the folder of each of its sentence-transformers modules.
        root: The subfolder of the network, which is empty or ends in a slash.
    """

    def __init__(self, name: StrPath, legacy: bool = False) -> None:
        if find_spec("transformers") is None or find_spec("PIL") is None:
            raise ImportError(
                "Embedding needs transformers and Pillow. Install them with: "
                "pip install 'torchlvs[embed]'"
            )
        self.name, self.legacy = os.fspath(name), legacy
        self.folder = Path(name) if Path(name).is_dir() else None
        if self.folder is None and (self.name.startswith(".") or Path(name).is_absolute()):
            raise FileNotFoundError(f"The encoder {self.name} is not a folder. {_REMEDY}")
        self._commit: str | None = None
        self._absent: list[str] = []
        first = self._find("config.json") or self._find("modules.json")
        if first is None:
            raise ValueError(f"The encoder {self.name} has no config.json. {_REMEDY}")
        if self.folder is None:
            self._commit = first.parent.name  # the hub's cache has a folder per commit
        self.modules = [] if legacy else self._read_modules()
        self.root = self.modules[0][1] if self.modules else ""
        self.config = self.settings(f"{self.root}config.json")

    def __fspath__(self) -> str:
        return self.name

    def identity(self) -> list[Any]:
        """Values that change whenever the model does."""
        if self.folder is None:
            return [self.name, self._commit, self.modules, self.legacy]
        places = {"", "1_Pooling/", *(place for _, place in self.modules)}
        files = sorted(file for place in places for file in (self.folder / place).glob("*.*"))
        stats = [(file.name, file.stat()) for file in files if file.is_file()]
        # A copy may keep the size and the time of modification, but not the time of change.
        marks = [(name, stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns) for name, stat in stats]
        return [str(self.folder.resolve()), marks, self.legacy]

    def settings(self, file: str) -> Any:
        """One of the model's JSON files, or nothing if it has no such file."""
        path = self._find(file)
        with self._explaining():
            return {} if path is None else json.loads(path.read_bytes())

    def refusal(self, reason: str) -> ValueError:
        """The error for an encoder whose intended embedding cannot be given."""
        return ValueError(f"The encoder {self.name} {reason}. Give another encoder.")

    def load(self, part: str, **options: Any) -> Any:
        """Load a part of the model through a class of `transformers`."""
        import transformers

        if not transformers.is_torch_available():
            raise ImportError(
                f"transformers {transformers.__version__} does not work with torch "
                f"{torch.__version__}. Upgrade torch, or run: pip install 'transformers<5'"
            )
        options = {"revision": self._commit, "subfolder": self.root.rstrip("/"), **options}
        with self._explaining(), _quietly():
            return getattr(transformers, part).from_pretrained(
                self.name, trust_remote_code=False, **options
            )

    def load_model(self, device: torch.device, part: str = "AutoModel") -> tuple[Any, list[str]]:
        """Return the network in float32, and the names of the weights that its files lack."""
        options = {**_weight_options(), "revision": self._weights_revision()}
        if "num_classes" in (stated := self.config.get("model_args") or {}):
            # timm saves it there, and transformers would pass it twice.
            options["model_args"] = {key: stated[key] for key in stated.keys() - {"num_classes"}}
        model, report = self.load(part, output_loading_info=True, **options)
        self._absent = sorted(report["missing_keys"], key=lambda key: ("pooler" in key, key))
        self._spoil_absent(model)
        return model.float().to(device).eval(), self._absent

    def load_sentence_transformer(self, device: torch.device) -> Any:
        """Return all the modules as a `SentenceTransformer` in float32."""
        if find_spec("sentence_transformers") is None:
            raise ImportError(
                f"The encoder {self.name} needs sentence-transformers. Install it with: "
                "pip install sentence-transformers"
            )
        from sentence_transformers import SentenceTransformer

        for kind, place in self.modules:
            activation = kind == "Dense" and self.settings(f"{place}config.json")
            if activation and not activation.get("activation_function", "torch.nn.").startswith(
                "torch.nn."
            ):
                raise self.refusal(_OWN_CODE)
            if kind in _WEIGHTED_MODULES and not self._find(f"{place}model.safetensors"):
                raise self.refusal(f"has no safetensors weights for its {kind} module")
        revision = self._weights_revision()
        with self._explaining(), _quietly():
            model = SentenceTransformer(
                self.name,
                device="cpu",
                revision=revision,
                local_files_only=self.folder is not None,
                trust_remote_code=False,
                model_kwargs=_weight_options(),
            )
        if (network := getattr(model[0], "auto_model", None)) is not None:
            # It keeps no report on absent weights, so a second loading must tell.
            self.load_model(torch.device("cpu"), type(network).__name__)
            self._spoil_absent(network)
        return model.float().to(device).eval()

    def run(self, network: Callable[[], Tensor], device: torch.device) -> Tensor:
        """Embed a batch in full precision, and check that trained weights gave a vector a row."""
        with self._explaining("run"), torch.no_grad(), full_precision(device):
            vectors = network().cpu()
        if vectors.ndim != 2:
            raise self.refusal("gives no single vector for an item")
        if not vectors.isfinite().all():
            raise self.refusal(
                f"lacks weights, such as {self._absent[0]}" if self._absent else "gives NaN"
            )
        return vectors

    def _spoil_absent(self, model: Any) -> None:
        """Replace the random stand-ins for absent weights by NaN, which shows if they are used."""
        for key, weights in model.state_dict().items():
            if key in self._absent and weights.is_floating_point():
                weights.fill_(torch.nan)

    def _read_modules(self) -> list[tuple[str, str]]:
        entries = self.settings("modules.json")
        with self._explaining():
            modules = [(entry["type"], Path(entry["path"])) for entry in entries]
        for kind, place in modules:
            if not kind.startswith("sentence_transformers."):
                raise self.refusal(_OWN_CODE)
            if (
                kind.rpartition(".")[2] not in _MODULES
                or place.is_absolute()
                or ".." in place.parts
            ):
                raise self.refusal(f"has the module {kind} in '{place}', which is not supported")
        return [
            (kind.rpartition(".")[2], "".join(f"{part}/" for part in place.parts))
            for kind, place in modules
        ]

    def _weights_revision(self) -> str | None:
        """The hub converts pickled weights to safetensors, but only for its newest commit."""
        names = ("model.safetensors", "model.safetensors.index.json")
        if self.folder is not None or any(self._find(self.root + name) for name in names):
            return self._commit
        from huggingface_hub import hf_hub_download

        with self._explaining():
            newest = Path(hf_hub_download(self.name, f"{self.root}config.json"))
        if self._commit not in newest.parts:
            raise ValueError(f"The encoder {self.name} has just changed on the hub. Run again.")
        return "main"

    def _find(self, file: str) -> Path | None:
        if self.folder is not None:
            return self.folder / file if (self.folder / file).is_file() else None
        from huggingface_hub import try_to_load_from_cache

        with self._explaining():
            found = try_to_load_from_cache(self.name, file, revision=self._commit)
            if found is None:
                found = self._download(file)
        return Path(found) if isinstance(found, str) else None

    def _download(self, file: str) -> str | None:
        from huggingface_hub import errors, hf_hub_download

        try:
            return hf_hub_download(self.name, file, revision=self._commit)
        except errors.EntryNotFoundError as error:
            # Some mirrors answer for an absent file as if they could not be reached.
            status = getattr(getattr(error.__cause__, "response", None), "status_code", None)
            if isinstance(error, errors.LocalEntryNotFoundError) and status != 404:
                if self._commit is None:
                    raise
                warnings.warn(
                    f"The hub was not reached, so {self.name} is used without any {file}.",
                    stacklevel=2,
                )
            return None

    @contextmanager
    def _explaining(self, verb: str = "load") -> Iterator[None]:
        try:
            yield
        except (MemoryError, torch.cuda.OutOfMemoryError):
            raise
        except Exception as error:  # each library has its own errors
            reason = str(error).strip().partition("\n")[0]
            if "trust_remote_code" in str(error):
                reason = f"it {_OWN_CODE}"
            raise ValueError(
                f"Cannot {verb} the encoder {self.name} ({reason}). {_REMEDY}"
            ) from error


def as_encoder(encoder: StrPath) -> Encoder:
    """Find an encoder, unless the command line has done so."""
    return encoder if isinstance(encoder, Encoder) else Encoder(encoder)


def is_dual(model: Any) -> bool:
    """Whether a network puts texts and images in one space, as CLIP does."""
    return hasattr(model, "get_text_features") and hasattr(model, "get_image_features")


def dual_features(model: Any, side: str, inputs: dict[str, Any]) -> Tensor:
    """Unit vectors from the "text" or the "image" side of a dual encoder."""
    output = getattr(model, f"get_{side}_features")(**inputs)
    features = output if torch.is_tensor(output) else output.pooler_output  # since transformers 5
    return torch.nn.functional.normalize(features, dim=-1)


def _weight_options() -> dict[str, Any]:
    """Converting afterwards would keep the rounding of the dtype that config.json names."""
    from transformers import __version__

    is_old = [int(part) for part in __version__.split(".")[:2]] < [4, 56]
    return {"use_safetensors": True, "torch_dtype" if is_old else "dtype": torch.float32}


@contextmanager
def _quietly() -> Iterator[None]:
    """Load without a trace, such as the report on the unused weights of a task's head."""
    from transformers.utils import logging as reports

    level, bars = reports.get_verbosity(), reports.is_progress_bar_enabled()
    reports.set_verbosity(logging.ERROR)
    if not os.isatty(2):
        reports.disable_progress_bar()
    try:
        with torch.random.fork_rng(devices=[]):  # loading draws from the user's generator
            yield
    finally:
        reports.set_verbosity(level)
        if bars:
            reports.enable_progress_bar()
