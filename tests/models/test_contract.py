"""What every model promises."""

import copy
import io
import pickle
import sys

import pytest
import torch
import torch.distributed as dist
from torch.nn.parallel import DistributedDataParallel
from torch.testing import assert_close

import tsfast
from tsfast import losses

from .helpers import HORIZON, LOOKBACK, VARIANTS, build, fit, perturb, seasonal_windows, side_inputs

every_model = pytest.mark.parametrize("variant", VARIANTS)


def case(variant, batch=4):
    model = perturb(build(variant, num_features=3))
    x = 5 + torch.randn(batch, LOOKBACK, 3)
    return model, x, torch.rand_like(x) > 0.2, side_inputs(model, batch)


def output_and_gradients(model, *args, **kwargs):
    model.zero_grad()
    y = model(*args, **kwargs)
    y.backward(torch.arange(y.numel()).view(y.shape).cos() / y.numel())
    return y, [parameter.grad for parameter in model.parameters()]


@every_model
def test_learns_a_seasonal_series_with_a_trend(variant):
    model = build(variant)

    def error(count=32):
        x, y = seasonal_windows(count)
        forecast = model(x, **side_inputs(model, count, torch.zeros))
        if hasattr(model, "quantiles"):
            return 2 * losses.pinball(forecast, y[..., 0], model.quantiles)
        return losses.mae(forecast.view_as(y), y)

    fit(model, error)
    x, y = seasonal_windows(256)
    assert error(256) < 0.15 * losses.mae(x[:, -1:].expand_as(y), y)


@every_model
def test_every_parameter_exists_from_the_start_and_gets_a_gradient(variant):
    model = build(variant, num_features=3)
    before = dict(model.named_parameters())
    model(torch.randn(8, LOOKBACK, 3), **side_inputs(model, 8)).square().sum().backward()
    assert before.keys() == dict(model.named_parameters()).keys()
    # Above rounding noise, which is all that a parameter with no effect would get.
    assert [name for name, p in before.items() if not p.grad.abs().max() > 1e-4] == []


@every_model
def test_masked_values_have_no_effect(variant):
    model, x, mask, inputs = case(variant)
    mask[0, :, 0] = mask[1, -3:] = False
    expected = output_and_gradients(model, x, mask, **inputs)
    holed = x.masked_fill(~mask, torch.nan)
    assert_close(output_and_gradients(model, holed, mask, **inputs), expected, rtol=0, atol=0)
    assert_close(model(x, torch.ones_like(mask), **inputs), model(x, **inputs))


@every_model
def test_copies_and_checkpoints_forecast_alike(variant):
    model, x, _, inputs = case(variant)
    model(x, **inputs).sum().backward()
    file = io.BytesIO()
    torch.save(model.state_dict(), file)
    file.seek(0)
    loaded = build(variant, num_features=3)
    loaded.load_state_dict(torch.load(file, weights_only=True))
    for other in (loaded, copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        other.load_state_dict(other.state_dict())
        assert torch.equal(other.eval()(x, **inputs), model.eval()(x, **inputs))


@every_model
def test_a_forecast_does_not_depend_on_the_rest_of_the_batch(variant):
    model, x, _, inputs = case(variant)
    whole = model.eval()(x, **inputs)
    for rows in (slice(0), slice(2, 3)):
        assert_close(model(x[rows], **{k: v[rows] for k, v in inputs.items()}), whole[rows])


@every_model
def test_other_precisions_stay_close(variant):
    model, x, mask, inputs = case(variant)
    expected = model.eval()(x, mask, **inputs)
    with torch.autocast("cpu", torch.bfloat16):
        mixed = model(x, mask, **inputs)
    assert_close(mixed.float(), expected, rtol=0, atol=0.03 * expected.abs().max().item())
    exact = model.double()(x.double(), mask, **{k: v.double() for k, v in inputs.items()})
    assert_close(exact, expected.double(), rtol=1e-4, atol=1e-4)


@every_model
def test_a_horizon_of_one(variant):
    model = build(variant, horizon=1)
    y = model(torch.randn(2, LOOKBACK, 1), **side_inputs(model, 2))
    assert y.numel() == 2 * len(getattr(model, "quantiles", [0.5]))
    assert y.isfinite().all()


@every_model
def test_bad_input_is_named(variant):
    model, x, mask, inputs = case(variant)
    with pytest.raises(ValueError, match=rf"lookback={LOOKBACK}.*\[4, {HORIZON}, 3\]"):
        model(x[:, :HORIZON], **inputs)
    with pytest.raises(ValueError, match="num_features=3"):
        model(x[..., :1], **inputs)
    with pytest.raises(ValueError, match="mask has shape"):
        model(x, mask[..., 0], **inputs)
    with pytest.raises(TypeError, match="floating point"):
        model(x.long(), **inputs)
    with pytest.raises(ValueError, match="horizon must be at least 1"):
        build(variant, horizon=0)


@pytest.mark.parametrize("training", [True, False])
@pytest.mark.parametrize(
    "variant", [name for name in VARIANTS if not name.startswith(("dlinear", "nbeats-generic"))]
)
def test_fused_and_reference_back_ends_agree(variant, training):
    model, x, mask, inputs = case(variant)
    results = []
    for backend in ("cpu", "reference"):  # A named back end raises rather than fall back.
        twin = copy.deepcopy(model).train(training)
        with tsfast.use_backend(backend):
            results.append((output_and_gradients(twin, x, mask, **inputs), list(twin.buffers())))
    assert_close(*results, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize(
    "variant", ["nbeats-interpretable", "dlinear", "point-offsets-side", "quantile-gated-side"]
)
def test_compiles_to_one_graph(variant):
    model, x, mask, inputs = case(variant)
    compiled = torch.compile(copy.deepcopy(model), fullgraph=True, backend="eager")
    assert_close(
        output_and_gradients(compiled, x, mask, **inputs),
        output_and_gradients(model, x, mask, **inputs),
    )


@pytest.fixture(scope="module")
def process_group():
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
        dist.init_process_group("gloo", store=dist.HashStore(), rank=0, world_size=1)
    yield
    dist.destroy_process_group()


@every_model
def test_trains_under_ddp_without_looking_for_unused_parameters(variant, process_group):
    model, x, mask, inputs = case(variant)
    expected = output_and_gradients(copy.deepcopy(model), x, mask, **inputs)
    parallel = DistributedDataParallel(model)
    for _ in range(2):  # DDP reports an unused parameter at the start of the next step.
        assert_close(output_and_gradients(parallel, x, mask, **inputs), expected)
