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


def pytest_collection_modifyitems(items):
    """The three guides share most of their code, so the quick tests mostly take the first."""
    with_all_guides = ("test_format_1.py", "test_accelerators.py", "test_guides.py")
    for item in items:
        params = item.callspec.params if hasattr(item, "callspec") else {}
        kind = params.get("Guide", params.get("FlatGuide", AutoGaussianCopula))
        if kind is not AutoGaussianCopula and item.path.name not in with_all_guides:
            item.add_marker(pytest.mark.slow)
