"""Each real accelerator that is present, and simulated ones if a simulator has been loaded."""

import sys

import pytest
import torch

REAL = [kind for kind in ("cuda", "mps") if getattr(torch, kind).is_available()]
#: The simulator must be loaded before the first backward pass, so as a plugin: ``-p accelerator``.
SIMULATED = ["like-cuda", "like-mps"] if "accelerator" in sys.modules else []


@pytest.fixture(params=REAL + SIMULATED)
def device(request):
    if request.param in REAL:
        yield torch.device(request.param, 0)
    else:
        with sys.modules["accelerator"].like(request.param.removeprefix("like-")) as simulated:
            yield simulated
