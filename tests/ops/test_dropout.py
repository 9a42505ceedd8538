"""The kernels' masks, read off values that would all be 1. Each statistical bound is five sigma."""

import math

import pytest
import torch
from torch.testing import assert_close

from tsfast import PatchEmbed, functional
from tsfast.backends.reference.dropout import dropout_factors

SHAPE = 2, 3, 16, 128


def factors(backend, rate, position=None, **options):
    batch, variables, patches, width = SHAPE
    x = torch.ones(batch, patches, variables, device=backend.device)
    weight = torch.ones(width, 1, device=backend.device)
    options |= {"stride": 1, "padding": "none", "dropout": rate}
    return functional.patch_embed(x, weight, None, position, **options)


def assert_share(flags, share):
    sigma = math.sqrt(share * (1 - share) / flags.numel())
    assert abs(flags.double().mean().item() - share) <= 5 * sigma


@pytest.mark.parametrize("rate", [0.02, 0.2, 0.9])
def test_rate_and_scale(backend, rate):
    tokens = factors(backend, rate)
    assert_share(tokens == 0, rate)
    kept = tokens[tokens != 0]
    torch.testing.assert_close(kept, torch.full_like(kept, 1 / (1 - rate)))


def test_neighbours_and_calls_are_independent(backend):
    first, second = factors(backend, 0.5) == 0, factors(backend, 0.5) == 0
    assert_share(first == second, 0.5)
    for dim, size in enumerate(SHAPE):
        for lag in (lag for lag in (1, 2, 4, 8, 16, 64) if lag < size):
            assert_share(
                first.narrow(dim, 0, size - lag) == first.narrow(dim, lag, size - lag), 0.5
            )


def test_the_generator_on_a_million_draws():
    """The kernels' masks equal these, so this holds for them all."""
    shape = 32, 32, 8, 128
    masks = [dropout_factors(torch.tensor([seed]), shape, 0.5) > 0 for seed in (0, 1)]
    assert_share(masks[0], 0.5)
    assert_share(masks[0] == masks[1], 0.5)
    signs = masks[0].reshape(1024, 1024) * 2.0 - 1
    for rows in (signs, signs.T):  # Every pair of series, then every pair of places in a series.
        correlations = (rows @ rows.T / 32).fill_diagonal_(0)
        assert correlations.abs().max() < 6  # The largest of half a million.
        assert abs(correlations.std() - 1) < 0.01


def test_backward_uses_the_mask_of_its_own_forward(backend):
    position = torch.zeros(SHAPE[2:], device=backend.device, requires_grad=True)
    tokens = factors(backend, 0.5, position)
    factors(backend, 0.5)
    for _ in range(2):
        (gradient,) = torch.autograd.grad(tokens.sum(), position, retain_graph=True)
        assert torch.equal(gradient, tokens.detach().sum((0, 1)))


def test_torchs_seed_decides_the_mask(fused):
    torch.manual_seed(7)
    tokens = factors(fused, 0.5)
    torch.manual_seed(7)
    seed = torch.randint(2**62, (1,), device=fused.device)
    assert torch.equal(tokens, dropout_factors(seed, SHAPE, 0.5))


def test_a_rate_of_one_drops_everything(backend):
    assert not factors(backend, 1.0).any()


def test_eval_drops_nothing_and_draws_nothing(backend):
    layer = PatchEmbed(4, 2, 8, dropout=0.5).to(backend.device).eval()
    x = backend.randn(2, 10, 3)
    state = torch.get_rng_state()
    tokens = layer(x)
    assert torch.equal(torch.get_rng_state(), state)
    assert torch.equal(tokens, functional.patch_embed(x, layer.weight, layer.bias, stride=2))


def test_dropout_keeps_its_share_with_no_pattern(cpu):
    first, second = (functional.dropout(torch.ones(2**18), 0.3) for _ in range(2))
    assert_close(first.unique(), torch.tensor([0, 1 / 0.7]))
    sigmas = 5 / math.sqrt(len(first))
    assert abs((first == 0).float().mean() - 0.3) < sigmas / 2
    for other in (second, *[first.roll(lag) for lag in (1, 8, 128, 4096)]):
        assert abs(torch.corrcoef(torch.stack((first, other)))[0, 1]) < sigmas


def test_dropout_is_the_identity_outside_training(widest):
    x, state = torch.randn(3, 4), torch.get_rng_state()
    with widest.no_launch():
        assert functional.dropout(x, 0.5, training=False) is x
    assert torch.equal(torch.get_rng_state(), state)
