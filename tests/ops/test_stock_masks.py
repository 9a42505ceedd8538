"""With `stock_mask`, a kernel drops what torch would, and leaves its generator as torch would."""

import threading
from unittest import mock

import pytest
import torch
import torch.nn.functional as F
from torch.testing import assert_close

import tsfast
from tests.support.backends import using_threads
from tests.support.inputs import ALIASED_LAYOUTS, LAYOUTS, Source
from tsfast import functional
from tsfast.backends import stock_masks
from tsfast.ops.core import call_cache


def seeded(function, *tensors):
    """Its result, first and second derivatives, and the generator's state afterwards."""
    leaves = [tensor.detach().requires_grad_() for tensor in tensors]
    torch.manual_seed(3)
    torch.randn(1)  # Leaves a spare normal value in the state, and starts within a block.
    y = function(*leaves)
    state = torch.get_rng_state()
    loss = (y.float() * torch.randn(y.shape)).sin().sum()
    slopes = torch.autograd.grad(loss, leaves, retain_graph=True)
    again = torch.autograd.grad(loss, leaves, create_graph=True)
    return y, slopes, torch.autograd.grad(again[0].square().sum(), leaves), state


def assert_like_torch(function, *tensors):
    with tsfast.use_backend("reference"):
        expected = seeded(function, *tensors)
    assert_close(seeded(function, *tensors), expected, rtol=1e-3, atol=1e-3)


def drop(x, rate=0.3):
    return functional.dropout(x, rate, stock_mask=True)


def assert_same_draws(ours, theirs):
    torch.manual_seed(5)
    actual = ours() != 0, torch.get_rng_state()
    torch.manual_seed(5)
    assert_close(actual, (theirs() != 0, torch.get_rng_state()), rtol=0, atol=0)


@pytest.mark.parametrize("rate", [1e-9, 0.1, 0.5, 0.999])
@pytest.mark.parametrize("count", [1, 63, 64, 311, 312, 313, 625, 100_003])
def test_the_bits_and_the_state_are_torchs(cpu, count, rate):
    x = torch.ones(count)
    with using_threads(2):
        assert_same_draws(
            lambda: torch.cat([drop(x, rate) for _ in range(3)]),
            lambda: torch.cat([F.dropout(x, rate) for _ in range(3)]),
        )


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.float16], ids=str)
@pytest.mark.parametrize("layout", [*LAYOUTS, *ALIASED_LAYOUTS])
def test_the_mask_follows_memory_as_torchs_does(widest, layout, dtype):
    x = Source(0, widest.device).activation((3, 37, 7), dtype, layout)
    assert_same_draws(lambda: drop(x), lambda: F.dropout(x, 0.3))


def test_a_transposed_mask_is_that_of_the_transposed_tensor(cpu):
    for shape in (3, 37, 7), (2, 64, 128), (1, 130, 1), (5, 70):
        x = torch.ones(shape)
        assert_same_draws(
            lambda x=x: functional.dropout(x, 0.3, stock_mask="transposed"),
            lambda x=x: F.dropout(x.mT.contiguous(), 0.3).mT,
        )


@pytest.mark.parametrize("stock_mask", [True, "transposed"])
def test_dropout_between_an_activation_and_a_residual(cpu, stock_mask):
    def block(x, residual):
        options = {"activation": "gelu", "residual": residual, "stock_mask": stock_mask}
        return functional.dropout(x, 0.3, **options)

    assert_like_torch(block, torch.randn(3, 37, 7), torch.randn(3, 7, 37).mT)


@pytest.mark.parametrize("stock_mask", [True, "transposed"])
def test_a_feed_forward_block(cpu, stock_mask):
    def block(x, first, second):
        layers = first, None, second, None
        return functional.feed_forward(x, *layers, dropout=0.3, stock_mask=stock_mask)

    assert_like_torch(block, torch.randn(5, 37, 7), torch.randn(19, 7) / 3, torch.randn(6, 19) / 4)


@pytest.mark.parametrize("shape", [(3, 7, 13, 4), (2, 3, 67, 20)], ids=["lanes", "rows"])
def test_attention(cpu, shape):
    def attend(*tokens):
        return functional.attention(*tokens, dropout=0.3, need_scores=True, stock_mask=True)[0]

    assert_like_torch(attend, *torch.randn(3, *shape))


def test_a_patch_embedding(cpu):
    def embed(x, weight):
        return functional.patch_embed(x, weight, stride=3, dropout=0.3, stock_mask=True)

    assert_like_torch(embed, torch.randn(3, 40, 7), torch.randn(13, 6) / 3)


def test_torch_draws_where_its_method_is_another(widest):
    x = torch.ones(3, 37, 7).mT
    with mock.patch.object(stock_masks, "_can_draw_for_torch", lambda: False):
        assert_same_draws(lambda: drop(x), lambda: F.dropout(x, 0.3))
    assert widest.launches["dropout_forward"] and not widest.launches["draw_stock_mask"]


def test_threads_share_out_the_draws_and_lose_none(widest):
    x, masks = torch.ones(20_000), []

    def work(function):
        with tsfast.use_backend("cpu"):
            masks.extend([function(x, 0.3).bool().numpy().tobytes() for _ in range(30)])

    torch.manual_seed(0)
    threads = [threading.Thread(target=work, args=[f]) for f in (drop, F.dropout, drop)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    state = torch.get_rng_state()
    torch.manual_seed(0)
    assert sorted(masks) == sorted(F.dropout(x, 0.3).bool().numpy().tobytes() for _ in range(90))
    assert torch.equal(state, torch.get_rng_state())


def test_a_mask_that_is_too_short_never_reaches_a_kernel(widest):
    call_cache.clear()
    too_short = mock.patch.object(stock_masks, "draw", lambda *_: torch.zeros(2, dtype=torch.int64))
    with too_short, widest.no_launch(), pytest.raises(ValueError, match="draws"):
        drop(torch.ones(1000))
    call_cache.clear()


def test_an_unknown_kind_of_mask_is_refused():
    with pytest.raises(ValueError, match="stock_mask must be"):
        functional.dropout(torch.ones(3), stock_mask="yes")
    with pytest.raises(ValueError, match="two dimensions"):
        functional.dropout(torch.ones(3), stock_mask="transposed")
