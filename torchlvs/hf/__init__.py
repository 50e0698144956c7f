"""The adapter for the Hugging Face Trainer. It needs the extra `hf`."""

try:
    import accelerate  # noqa: F401
    import transformers  # noqa: F401
except ImportError as error:
    raise ImportError(
        "torchlvs.hf needs transformers and accelerate. Install torchlvs with the extra [hf]."
    ) from error

from torchlvs.hf.trainer import LeveragedVolumeTrainer

__all__ = ["LeveragedVolumeTrainer"]
