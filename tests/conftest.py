import pytest
import torch
from hypothesis import HealthCheck, settings

from pyro_copula_guides import AutoGaussianCopula, AutoSkewNormalCopula, AutoStructuredCopula

torch.set_num_threads(1)
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=60,
    database=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
settings.load_profile("seeded")


@pytest.fixture(
    params=[AutoGaussianCopula, AutoSkewNormalCopula, AutoStructuredCopula],
    ids=["gaussian", "skew", "structured"],
)
def Guide(request):
    return request.param


@pytest.fixture
def float64():
    torch.set_default_dtype(torch.float64)
    yield
    torch.set_default_dtype(torch.float32)


@pytest.fixture(params=[AutoGaussianCopula, AutoSkewNormalCopula], ids=["gaussian", "skew"])
def FlatGuide(request):
    return request.param
