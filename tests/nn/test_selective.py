"""SelectiveLoss's state over epochs, and the inputs that trip up a masked loss."""

import copy
from unittest import mock

import pytest
import torch
import torch.nn.functional as F
from torch.testing import assert_close

from tests.support.observing import operators_run, start_unread
from tsfast import SelectiveLoss, functional

STEPS, HORIZON, VARIABLES = 20, 6, 3
# They leave the last three steps unvisited.
STARTS = torch.tensor([[0, 1, 2, 3, 3], [4, 5, 6, 7, 8], [9, 10, 11, 11, 0]])


def build(backend, **options):
    return SelectiveLoss(STEPS, VARIABLES, **options).to(backend.device)


def windows(backend):
    """A prediction, a target and an estimate."""
    return backend.randn(3, STARTS.shape[1], HORIZON, VARIABLES).unbind()


def state(loss):
    return {name: tensor.clone() for name, tensor in loss.state_dict().items()}


def run_epoch(loss, backend):
    """Returns each visited step's residuals, kept whole as the authors' code keeps them."""
    seen = {}
    for start in STARTS:
        prediction, target, estimate = windows(backend)
        loss(prediction, target, start, estimate)
        for first, residuals in zip(start.tolist(), (target - prediction).cpu(), strict=True):
            for step, residual in enumerate(residuals, first):
                seen.setdefault(step, []).append(residual)
    return [torch.stack(seen[step]).double() for step in sorted(seen)]


@pytest.mark.parametrize("residual", ["signed", "absolute"])
def test_each_epoch_drops_what_the_last_one_found_uncertain(backend, residual):
    loss = build(backend, uncertainty_ratio=0.3, residual=residual)
    for _ in range(2):
        seen = [r.abs() if residual == "absolute" else r for r in run_epoch(loss, backend)]
        loss.end_epoch()
        variance = torch.stack([residuals.var(0, unbiased=False) for residuals in seen])
        expected = F.pad(variance > variance.quantile(0.7, 0), (0, 0, 0, STEPS - len(seen)))
        assert torch.equal(loss.uncertain.cpu(), expected)
        assert not loss.moments.any()


def test_a_step_counts_if_neither_mask_drops_it(backend):
    loss = build(backend, uncertainty_ratio=0.3, anomaly_ratio=0.3)
    run_epoch(loss, backend)
    loss.end_epoch()
    prediction, target, estimate = (t.requires_grad_() for t in windows(backend))
    value = loss(prediction, target, STARTS[1], estimate)
    value.backward()
    scores = (target - prediction).abs() - (target - estimate).abs()
    uncertain = loss.uncertain[STARTS[1][:, None] + torch.arange(HORIZON)]
    keep = ~uncertain & (scores >= scores.quantile(0.3, 1, keepdim=True))
    assert torch.equal(loss.keep, keep)
    assert loss.kept == keep.sum()
    assert_close(value, F.mse_loss(prediction[keep], target[keep]))
    assert torch.equal(prediction.grad != 0, keep)
    assert estimate.grad is None


def test_the_first_epoch_drops_nothing(backend):
    loss = build(backend, uncertainty_ratio=0.5)
    run_epoch(loss, backend)
    prediction, target, _ = windows(backend)
    assert_close(loss(prediction, target, STARTS[0]), F.mse_loss(prediction, target))


def test_eval_is_the_plain_mse_and_changes_nothing(backend):
    loss = build(backend, uncertainty_ratio=0.3, anomaly_ratio=0.3)
    run_epoch(loss, backend)
    loss.end_epoch()
    before, (prediction, target, estimate) = state(loss), windows(backend)
    assert_close(
        loss.eval()(prediction, target, STARTS[0], estimate), F.mse_loss(prediction, target)
    )
    assert_close(state(loss), before, rtol=0, atol=0)


def test_the_state_dict_resumes_in_the_middle_of_an_epoch(backend):
    loss, resumed = build(backend, uncertainty_ratio=0.3), build(backend, uncertainty_ratio=0.3)
    prediction, target, _ = windows(backend)
    loss(prediction, target, STARTS[0])
    loss.end_epoch()
    loss(prediction, target, STARTS[1])
    resumed.load_state_dict(state(loss))
    assert torch.equal(resumed(target, prediction, STARTS[0]), loss(target, prediction, STARTS[0]))
    assert loss.uncertain.any()
    assert_close(state(resumed), state(loss), rtol=0, atol=0)


@pytest.mark.parametrize("bad", [-1, STEPS - HORIZON + 1, 2**40])
def test_a_start_outside_the_table_changes_nothing(backend, bad):
    loss, (prediction, target, _) = build(backend, uncertainty_ratio=0.3), windows(backend)
    loss(prediction, target, STARTS[0])
    before = state(loss)
    with pytest.raises(IndexError, match=f"start.*{bad}.*num_steps"):
        loss(prediction, target, torch.tensor([0, 1, bad, 2, 3]))
    assert_close(state(loss), before, rtol=0, atol=0)


RATIOS = [(0.3, 0.3), (0.0, 0.3), (0.0, 0.0)]


@pytest.mark.parametrize("ratios", RATIOS, ids=str)
@pytest.mark.parametrize("bad", [-1, STEPS - HORIZON + 1, 2**40])
def test_a_bad_start_on_the_device_is_reported_when_the_epoch_ends(backend, ratios, bad):
    loss = SelectiveLoss(STEPS, VARIABLES, *ratios).to(backend.device)
    prediction, target, estimate = windows(backend)
    good = torch.tensor([0, 1, STEPS - HORIZON, 2, 3], device=backend.device)
    with start_unread():
        assert loss(prediction, target, good, estimate).isfinite()
        assert loss.moments[0].sum() == (target.numel() if ratios[0] else 0)
        before, start = state(loss), torch.where(good == 2, bad, good)
        value = loss(prediction.requires_grad_(), target, start, estimate)
        assert value.isnan()
        assert not torch.autograd.grad(value.sqrt(), prediction)[0].any()
        assert_close(state(loss), before, rtol=0, atol=0)
        assert loss(prediction, target, good, estimate).isfinite()
    with pytest.raises(IndexError, match="start"):
        loss.end_epoch()
    loss.end_epoch()


@pytest.mark.parametrize("ratios", RATIOS, ids=str)
def test_a_step_with_start_on_the_device_is_all_kernels(fused, ratios):
    loss = SelectiveLoss(STEPS, VARIABLES, *ratios).to(fused.device)
    prediction, target, estimate = windows(fused)
    start, dloss = STARTS[0].to(fused.device), target.new_ones(())
    prediction = prediction.bfloat16().requires_grad_()
    with start_unread(), operators_run() as operators:
        torch.autograd.grad(loss(prediction, target, start, estimate), prediction, dloss)
    assert "tsfast::selective_flag" in operators
    assert [name for name in operators if not name.startswith("tsfast::")] == []


def test_a_start_on_the_cpu_is_refused_during_graph_capture():
    loss, prediction = SelectiveLoss(STEPS, VARIABLES, 0.3), torch.ones(5, HORIZON, VARIABLES)
    with (
        mock.patch.object(torch.Tensor, "is_cuda", True),
        mock.patch.object(torch.cuda, "is_initialized", lambda: True),
        mock.patch.object(torch.cuda, "is_current_stream_capturing", lambda: True),
        pytest.raises(RuntimeError, match=r"start is on the CPU.*CUDA graph.*on the GPU"),
    ):
        loss(prediction, prediction, STARTS[0])
    assert not loss.moments.any()


def test_each_replay_of_a_cuda_graph_reads_its_own_starts(fused):
    if fused.device.type != "cuda":
        fused.skip("needs a GPU")
    loss, (prediction, target, estimate) = build(fused, uncertainty_ratio=0.3), windows(fused)
    eager, start, graph = copy.deepcopy(loss), STARTS[0].cuda(), torch.cuda.CUDAGraph()
    eager(prediction, target, start, estimate)
    loss(prediction, target, start, estimate)
    with torch.cuda.graph(graph):
        value = loss(prediction, target, start, estimate)
    for steps in STARTS:
        start.copy_(steps)
        graph.replay()
        assert_close(value, eager(prediction, target, start, estimate))
    assert_close(state(loss), state(eager))
    start[0] = -1
    graph.replay()
    with pytest.raises(IndexError, match="start"):
        loss.end_epoch()


def test_an_update_of_the_moments_moves_their_version(backend):
    loss, (prediction, target, _) = build(backend, uncertainty_ratio=0.3), windows(backend)
    for _ in range(3):  # Later calls may take a shorter way to the kernel.
        product = (target.new_ones((), requires_grad=True) * loss.moments).sum()
        loss(prediction, target, STARTS[0])
        with pytest.raises(RuntimeError, match="modified by an inplace operation"):
            product.backward()


def test_the_registered_update_moves_the_version_too(fused):
    moments, (prediction, target, _) = fused.randn(3, STEPS, VARIABLES).zero_(), windows(fused)
    before, start = moments._version, STARTS[0].to(fused.device)
    torch.ops.tsfast.selective_moments(moments, prediction, target, None, start, False, fused.name)
    assert moments._version > before


def test_backward_keeps_four_bytes_an_element(fused):
    loss, (prediction, target, estimate) = build(fused, anomaly_ratio=0.3), windows(fused)
    saved = []
    with torch.autograd.graph.saved_tensors_hooks(lambda t: saved.append(t.nbytes), lambda _: None):
        loss(prediction.requires_grad_(), target, None, estimate)
    assert sum(saved) == 4 * target.numel() + 8


def test_a_kept_error_of_zero_has_a_second_derivative_and_a_dropped_one_has_none(backend):
    prediction = torch.tensor([[[-0.0], [0.0], [2.0], [1.0], [1.0]]], device=backend.device)
    target = prediction.new_tensor([[[0.0], [0.0], [1.0], [1.0], [5.0]]])
    table = torch.arange(5, device=backend.device)[:, None] > 2
    prediction.requires_grad_()
    loss = functional.selective_mse(prediction, target, [0], uncertain=table).loss
    (gradient,) = torch.autograd.grad(loss, prediction, create_graph=True)
    assert_close(gradient.flatten().tolist(), [0.0, 0.0, 2 / 3, 0.0, 0.0], rtol=1e-6, atol=0)
    (second,) = torch.autograd.grad(gradient.sum() + 3 * loss, prediction)
    assert_close(second.flatten().tolist(), [2 / 3, 2 / 3, 8 / 3, 0.0, 0.0], rtol=1e-6, atol=0)


def test_an_infinite_gradient_stays_out_of_dropped_elements(backend):
    prediction, target, _ = windows(backend)
    table = torch.ones(STEPS, VARIABLES, dtype=torch.bool, device=backend.device)
    result = functional.selective_mse(
        prediction.requires_grad_(), target, STARTS[0], uncertain=table
    )
    assert not torch.autograd.grad(result.loss.sqrt(), prediction)[0].any()


def test_a_ratio_of_zero_and_tied_scores_are_the_plain_mse(backend):
    prediction, target, estimate = backend.randn(3, 2, 7, 3)
    for ratio, rival in [(0.0, estimate), (0.6, prediction)]:
        result = functional.selective_mse(prediction, target, estimate=rival, anomaly_ratio=ratio)
        assert result.kept == target.numel()
        assert_close(result.loss, F.mse_loss(prediction, target))


@pytest.mark.parametrize(
    ("mask", "loss", "gradient"), [([1, 0], 9.0, [6.0, 0.0]), ([0, 0], 0.0, [0.0, 0.0])]
)
def test_a_nan_target_under_the_mask(backend, mask, loss, gradient):
    prediction = torch.tensor([3.0, 1.0], device=backend.device, requires_grad=True)
    target = prediction.new_tensor([0, torch.nan])
    value = functional.masked_mse(prediction, target, torch.tensor(mask, device=backend.device))
    value.backward()
    assert value.item() == loss
    assert prediction.grad.tolist() == gradient


def test_no_mask_hides_a_nan_prediction_and_the_state_survives_it(backend):
    loss = build(backend, uncertainty_ratio=0.3, anomaly_ratio=0.9)
    loss.uncertain.fill_(True)
    prediction, target, estimate = windows(backend)
    prediction[1, 2, 0] = torch.nan
    assert loss(prediction, target, STARTS[0], estimate).isnan()
    assert loss.moments.isfinite().all()


@pytest.mark.parametrize("shape", [(), (5,), (3, 4), (2, 3, 4, 5)], ids=str)
def test_masked_mse_of_any_rank(backend, shape):
    prediction, target = backend.randn(2, *shape)
    assert_close(functional.masked_mse(prediction, target), F.mse_loss(prediction, target))
