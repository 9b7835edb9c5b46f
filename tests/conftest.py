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
    """The skew guide differs from the Gaussian one only in its base, which these files cover."""
    quick = ("test_guides.py", "test_pitfalls.py", "test_saving.py", "test_accelerators.py")
    for item in (
        item for item in items if hasattr(item, "callspec") and item.path.name not in quick
    ):
        if AutoSkewNormalCopula in map(item.callspec.params.get, ["Guide", "FlatGuide"]):
            item.add_marker(pytest.mark.slow)
