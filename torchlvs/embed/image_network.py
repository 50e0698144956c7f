"""A loaded image encoder, and which of its outputs is the embedding."""

import inspect
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchlvs.embed.encoder import Encoder, dual_features, is_dual

# An encoder scales the short side, so a thin strip would grow without bound.
_MAX_ASPECT = 8
# What its makers' classifier reads, for each kind of network that does not pool by itself.
_CLASS_TOKEN = ("vit", "deit", "vit_mae", "vit_msn", "beit", "data2vec-vision", "pvt")
_MEAN_OF_PATCHES = ("ijepa",)
_MEAN_OF_MAP = ("segformer", "poolformer", "swiftformer", "pvt_v2")
# Classifiers that pool or normalise otherwise than their bare network, with their last layers.
_LAST_LAYERS = {
    "CLIPForImageClassification": ("classifier",),
    "MetaClip2ForImageClassification": ("classifier",),
    "PoolFormerForImageClassification": ("classifier",),
    "SiglipForImageClassification": ("classifier",),
    "Siglip2ForImageClassification": ("classifier",),
    "SwiftFormerForImageClassification": ("head", "dist_head"),
    "TextNetForImageClassification": ("fc",),
}


class ImageNetwork:
    """Prepares RGB images and embeds them."""

    def __init__(self, encoder: Encoder, size: int | None, device: torch.device) -> None:
        self._encoder, self._size, self._device = encoder, size, device
        if {kind for kind, _ in encoder.modules[1:]} - {"Normalize"}:
            raise encoder.refusal("has modules after its network, and does not read images")
        saved_as = (encoder.config.get("architectures") or [""])[0]
        self._projects = saved_as == "CLIPVisionModelWithProjection" and not encoder.legacy
        self._is_headless = saved_as in _LAST_LAYERS and not encoder.legacy
        as_saved = self._projects or self._is_headless
        model, absent = encoder.load_model(device, saved_as if as_saved else "AutoModel")
        for name in _LAST_LAYERS[saved_as] if self._is_headless else ():
            if not hasattr(model, name):
                raise encoder.refusal(f"has no layer {name}, whose input would be its vector")
            setattr(model, name, torch.nn.Identity())
        self._is_dual = is_dual(model) and not encoder.legacy
        vision = getattr(model, "vision_model", model)
        if getattr(vision, "main_input_name", "pixel_values") != "pixel_values":
            raise ValueError(
                f"The encoder {encoder.name} does not read images. Give one that does."
            )
        self._model = model if self._is_dual or as_saved else vision
        # AutoModel adds a random dense pooler to a ViT, and saves it as if it had been trained.
        is_dense = hasattr(getattr(vision, "pooler", None), "dense") and not encoder.legacy
        self._pools = not is_dense and not any("pooler" in key for key in absent)
        self._kind = vision.config.model_type
        if self._kind == "vit_mae":
            vision.config.mask_ratio = 0.0
        self._processor = encoder.load("AutoImageProcessor")
        self._options: dict[str, Any] = {}
        if size is not None:
            self._processor.do_resize = self._processor.do_center_crop = False
            if "interpolate_pos_encoding" in inspect.signature(vision.forward).parameters:
                self._options = {"interpolate_pos_encoding": True}

    def prepare(self, picture: Any) -> Any:
        """The network's inputs for one image."""
        longest = _MAX_ASPECT * min(picture.size)
        shape = [self._size or min(side, longest) for side in picture.size]
        # A processor takes a side of 1 or 3 pixels for the channels.
        picture = picture.resize([max(side, 4) for side in shape])
        inputs = self._processor([picture], return_tensors="pt")
        if self._size and inputs["pixel_values"].shape[2:] != (self._size, self._size):
            raise ValueError(f"The encoder {self._encoder.name} keeps its own size. Drop size.")
        return inputs

    def embed(self, prepared: list[Any]) -> Tensor:
        """Embed what `prepare` gave for some images."""
        return self._encoder.run(partial(self._forward, prepared), self._device)

    def _forward(self, prepared: list[Any]) -> Tensor:
        inputs = {
            name: torch.cat([each[name] for each in prepared]).to(self._device)
            for name in prepared[0]
        }
        pixels = inputs["pixel_values"] = inputs["pixel_values"].float()
        if self._is_dual:
            return dual_features(self._model, "image", inputs | self._options)
        if self._kind == "vit_mae":  # it would shuffle the patches, which changes the rounding
            count = pixels[0, 0].numel() // self._model.config.patch_size**2
            order = torch.arange(count, device=self._device).float()
            inputs["noise"] = order.expand(len(pixels), -1)
        output = self._model(**inputs, **self._options)
        if self._is_headless:
            return output.logits
        if self._projects:
            return torch.nn.functional.normalize(output.image_embeds)
        if self._pools and getattr(output, "pooler_output", None) is not None:
            return output.pooler_output.flatten(1)
        states, legacy = output.last_hidden_state, self._encoder.legacy
        if self._kind in _CLASS_TOKEN or (legacy and states.ndim == 3):
            return states[:, 0]
        if self._kind in _MEAN_OF_MAP or legacy:
            return states.mean((2, 3))
        if self._kind in _MEAN_OF_PATCHES:
            return states.mean(1)
        raise ValueError(f"a {self._kind} network has no known vector for a whole image")
