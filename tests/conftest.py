import matplotlib
import pytest
from hypothesis import HealthCheck, settings

from cbireg import datasets

matplotlib.use("agg")
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=25,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


@pytest.fixture
def stackloss():
    return datasets.load("stackloss")


@pytest.fixture
def hbk():
    return datasets.load("hbk")
