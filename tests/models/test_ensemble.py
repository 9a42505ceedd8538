import numpy as np
import pytest
import torch
from torch.testing import assert_close

from tsfast.models import DLinear, MedianEnsemble, NBeats

from .helpers import LOOKBACK, build, side_inputs


@pytest.mark.parametrize("lookbacks", [(8,), (8, 16, 12), (8, 12, 16, 20)])
def test_median_of_members_that_each_see_their_newest_steps(lookbacks):
    members = [NBeats(1, steps, 4, blocks=1, width=8).requires_grad_(False) for steps in lookbacks]
    x = torch.randn(5, max(lookbacks))
    mask = torch.rand_like(x) > 0.2
    forecasts = [m(x[:, -m.lookback :], mask[:, -m.lookback :]).numpy() for m in members]
    assert_close(MedianEnsemble(members)(x, mask).numpy(), np.median(forecasts, axis=0))


def test_a_diverged_member_is_not_hidden():
    members = [DLinear(1, 8, 4) for _ in range(3)]
    torch.nn.init.constant_(members[0].trend.bias, torch.nan)
    assert MedianEnsemble(members)(torch.randn(2, 8, 1)).isnan().all()


def test_side_inputs_reach_the_members():
    member, x = build("quantile-gated-side").eval(), torch.randn(2, LOOKBACK, 1)
    inputs = side_inputs(member, 2)
    assert_close(MedianEnsemble([member, member])(x, **inputs), member(x, **inputs))


def test_members_and_inputs_that_do_not_fit_are_named():
    with pytest.raises(ValueError, match="at least one"):
        MedianEnsemble([])
    with pytest.raises(ValueError, match="horizon"):
        MedianEnsemble([DLinear(1, 8, 4), DLinear(1, 8, 5)])
    with pytest.raises(TypeError, match="lookback"):
        MedianEnsemble([torch.nn.Linear(8, 4)])
    with pytest.raises(ValueError, match="longest lookback, 12"):
        MedianEnsemble([DLinear(1, 8, 4), DLinear(1, 12, 4)])(torch.randn(2, 8, 1))
