import pytest

from tsfast.bench import values, workloads
from tsfast.bench.cases import Case


def test_a_rival_that_differs_is_named_and_still_timed():
    workload = workloads.build(Case("revin", "revin_norm", (2, 9, 3)))
    workload.modules["var_mean"].affine_bias.data += 0.01
    with pytest.warns(UserWarning, match="var_mean differs from eager PyTorch"):
        values.check_values(workload)
    assert "var_mean" in workload.modules
