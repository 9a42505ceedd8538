"""RevINs with other names, layouts, arguments and formulas."""

import pickle

import pytest
import torch

import tsfast

from .comparing import assert_same_step, fused_ops, statuses, twins
from .layers import series
from .revins import Attached, FromTheLastStep, MaskFirst, SkippingHoles, SwitchedByFlag, Unbiased

REVIN = {"revin_norm", "revin_denorm"}


@pytest.mark.parametrize("layer", [SwitchedByFlag, SkippingHoles, MaskFirst, Unbiased, Attached])
def test_a_variant_is_fused_with_its_own_results(layer):
    own, fused = twins(layer().round_trip())
    assert statuses(fused) == {"layer": "fused"}
    x = series()
    x[0, :, 0] *= 1e-2
    assert_same_step(own, pickle.loads(pickle.dumps(fused)), x, REVIN)
    x[1] = 3.0
    torch.testing.assert_close(fused(x), own(x), check_stride=True)
    for name in ("level", "width"):
        torch.testing.assert_close(getattr(fused.layer, name), getattr(own.layer, name))


def test_a_detached_last_step_takes_no_gradient():
    assert_same_step(*twins(FromTheLastStep().round_trip()), series(), REVIN)


def test_a_mode_that_is_a_tensor_runs_the_layers_own_code():
    own, fused = twins(SwitchedByFlag())
    x = series().mT
    assert_same_step(own, fused, x, (), lambda m, x: m(x, torch.tensor(True)))


def test_only_a_mask_without_holes_is_fused_and_nan_keeps_its_meaning():
    own, fused = twins(SkippingHoles().round_trip())
    x = series()
    full, holes = torch.ones(x.shape[:2]), torch.rand(x.shape[:2]) > 0.3
    assert_same_step(own, fused, x, REVIN, lambda model, x: model(x, mask=full))
    for _ in range(5):
        assert_same_step(own, fused, x, {"revin_denorm"}, lambda model, x: model(x, mask=holes))
    assert_same_step(own, fused, x, REVIN, lambda model, x: model(x, mask=full))
    x[0, -1, 0] = torch.nan
    assert own(x).isfinite().all()
    torch.testing.assert_close(fused(x), own(x))


@pytest.mark.parametrize("device", ["cpu", "meta"])
def test_a_mask_is_read_only_on_the_cpu_where_that_waits_for_nothing(device):
    fused, x = tsfast.accelerate(SkippingHoles().round_trip()).to(device), series().to(device)
    fused(x, mask=torch.ones(x.shape[:2], device=device))
    assert ("revin_norm" in str(tsfast.explain(fused))) == (device == "cpu")


def test_a_mask_that_changes_the_formula_is_never_fused():
    own, fused = twins(MaskFirst().round_trip())
    x = series()
    ones = torch.ones_like(x)
    assert_same_step(own, fused, x, {"revin_denorm"}, lambda m, x: m(x, missing_mask=ones))


def test_a_changed_epsilon_is_followed():
    own, fused = twins(MaskFirst().round_trip())
    fused(series())
    own.layer.tiny = fused.layer.tiny = 0.1
    assert_same_step(own, fused, series(), REVIN)


def test_half_precision_under_autocast_keeps_the_stock_normalisation():
    """A GPU's autocast widens `pow`, `sum` and `rsqrt`, so no one dtype is right everywhere."""
    own, fused = twins(Unbiased().round_trip().bfloat16())
    x = series().bfloat16()
    with torch.autocast("cpu"), fused_ops() as ran:
        fused(x)
        own(x)
    assert "revin_norm" not in ran
    assert "autocast widens" in str(tsfast.explain(fused))
    torch.testing.assert_close(fused.layer.width, own.layer.width, rtol=0, atol=0)
