"""What would be wrong beside absorbed factors is refused."""

import numpy as np
import pytest
from support import THREE, linear

from cbireg import cbi, methods
from cbireg.exceptions import DataError


@pytest.mark.parametrize(
    ("method", "name"), [(methods.m, "pseudovalues"), (cbi, "joint_influence")]
)
def test_measures_that_need_the_dummies(method, name):
    res = method(THREE, linear(bad=5, shift=(0, 15)), absorb=np.arange(100) % 5)
    with pytest.raises(DataError, match="Put the factors in the formula"):
        getattr(res, name)()
