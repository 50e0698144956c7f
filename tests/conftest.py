import os

import pytest
import torch
from hypothesis import settings

from tests.accelerator.backend import simulated

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")

# Test data is tiny and tests run in parallel, where more threads only wait for each other.
os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"
torch.set_num_threads(1)

DEVICES = ["cpu"]
if torch.cuda.is_available():
    DEVICES.append("cuda")
if torch.backends.mps.is_available():
    DEVICES.append("mps")
SIMULATED = {"like-cuda": True, "like-mps": False}  # whether it has float64


@pytest.fixture(params=[*DEVICES, *SIMULATED])
def device(request):
    """Every real device, and the simulated accelerator with and without float64."""
    if request.param in DEVICES:
        yield torch.empty(0, device=request.param).device
    else:
        with simulated(has_float64=SIMULATED[request.param]) as accelerator:
            yield accelerator.device


@pytest.fixture(params=SIMULATED)
def accelerator(request):
    """The simulated accelerator, for tests that count what happens on it."""
    with simulated(has_float64=SIMULATED[request.param]) as accelerator:
        yield accelerator


@pytest.fixture(autouse=True)
def seeded_torch():
    torch.manual_seed(0)


@pytest.fixture(scope="session")
def bert(tmp_path_factory):
    from tests.encoders import save_text_encoder

    return save_text_encoder(tmp_path_factory.mktemp("bert"))


@pytest.fixture(scope="session")
def vit(tmp_path_factory):
    from tests.encoders import save_image_encoder

    return save_image_encoder(tmp_path_factory.mktemp("vit"))
