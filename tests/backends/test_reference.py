"""The oracle itself, against code that shares nothing with it."""

import random

import pytest
import torch
from torch.testing import assert_close

import tsfast
from tests.support.backends import activate
from tests.support.cases import TYPICAL
from tests.support.compare import Trial
from tests.support.inputs import Source
from tsfast import functional


@pytest.mark.parametrize("typical", TYPICAL.values(), ids=TYPICAL)
def test_it_equals_stock_pytorch_in_float64(typical):
    """This also keeps the stock code honest: a fault there would widen every bound."""
    with activate("reference") as backend:
        for seed in range(40):
            trial = Trial(typical.draw(random.Random(seed), values=("normal", "ties")), backend)
            trial.run()
            exact, stock = trial.exact(), trial.stock(torch.Tensor.double)
            assert_close(exact, stock, rtol=1e-7, atol=1e-7, msg=f"{trial.case}: {{}}".format)


@pytest.mark.parametrize("name", [name for name in TYPICAL if name != "moments"])
def test_gradcheck(name):
    """float64 takes the reference, and the kernels' gradients are held against that."""
    case = TYPICAL[name]
    case = case.resized((2, 5, 2))
    inputs = case.inputs(Source(0, "cpu"))
    floating = {k: v for k, v in inputs.items() if v is not None and v.is_floating_point()}
    inputs |= {name: tensor.double().nan_to_num() for name, tensor in floating.items()}
    names = [name for name in floating if name not in case.constants]

    def outputs(*leaves):
        results = case.tsfast(**inputs | dict(zip(names, leaves, strict=True)))
        differentiable = ("y", "loss", "mean", "stdev", "last")
        return tuple(results[key] for key in differentiable if results.get(key) is not None)

    with tsfast.use_backend("auto"):
        assert torch.autograd.gradcheck(outputs, [inputs[name].requires_grad_() for name in names])


@pytest.mark.parametrize("ties", [False, True], ids=["distinct", "ties"])
@pytest.mark.parametrize("ratio", [0.0, 0.1, 0.25, 0.3, 0.5, 0.9])
def test_the_anomaly_mask_is_that_of_torch_quantile(ratio, ties):
    for horizon in (1, 2, 5, 7, 11, 24):
        prediction, target, estimate = torch.randn(3, 4, horizon, 6, dtype=torch.float64) * 2
        if ties:
            prediction, target, estimate = prediction.round(), target.round(), estimate.round()
        mask = torch.rand(target.shape) < 0.8
        scores = (target - prediction).abs() - (target - estimate).abs()
        threshold = scores.masked_fill(~mask, torch.nan).nanquantile(ratio, 1, keepdim=True)
        with tsfast.use_backend("reference"):
            result = functional.selective_mse(
                prediction, target, estimate=estimate, mask=mask, anomaly_ratio=ratio
            )
        assert torch.equal(result.keep, mask & (scores >= threshold))
