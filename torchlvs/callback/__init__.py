"""The Lightning callback. No other part of the package imports Lightning."""

from torchlvs.callback.callback import LeveragedVolumeCallback

__all__ = ["LeveragedVolumeCallback"]
