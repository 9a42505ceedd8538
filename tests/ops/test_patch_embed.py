import itertools

import pytest

from tests.support.cases.patch_embed import Embed, NormEmbed
from tests.support.compare import check

SHAPE = 2, 21, 3


@pytest.mark.parametrize("padding", ["end", "none", "crop", (3, 0), (2, 7)], ids=str)
def test_geometry(backend, padding):
    """Overlapping patches, abutting ones, a stride above the patch, and one patch in all."""
    for patch_len, stride in [(5, 3), (4, 4), (3, 7), (21, 1)]:
        check(Embed(SHAPE, patch_len=patch_len, stride=stride, padding=padding), backend)
    check(NormEmbed(SHAPE, patch_len=5, stride=3, padding=padding, detach_stats=False), backend)


def test_padding_completes_a_series_shorter_than_a_patch(backend):
    check(Embed((2, 3, 2), patch_len=8, stride=6), backend)
    check(NormEmbed((2, 1, 2), patch_len=8, padding=(9, 9)), backend)


def test_options(backend):
    for bias, position, dropout in itertools.product((True, False), (True, False), (0.0, 0.3)):
        check(Embed(SHAPE, has_bias=bias, has_position=position, dropout=dropout), backend)


@pytest.mark.parametrize("mask", [None, "variable"])
def test_options_fused_with_revin(backend, mask):
    for affine, last, detach in itertools.product((True, False), repeat=3):
        options = {"has_affine": affine, "subtract_last": last, "detach_stats": detach}
        check(NormEmbed((2, 9, 2), mask=mask, has_position=True, dropout=0.3, **options), backend)


def test_every_tail(backend):
    for size in backend.sweep(range(1, 67), (1, 3, 17, 33)):
        check(Embed(SHAPE, width=size, has_position=True, dropout=0.3), backend)
    for size in backend.sweep(range(1, 36), (1, 3, 17, 33)):
        check(Embed((1, 40, 2), patch_len=size, stride=5), backend)
        check(NormEmbed((2, size, 2), patch_len=2, stride=1, has_position=True), backend)
        check(NormEmbed((1, 9, size), mask="random"), backend)


@pytest.mark.parametrize(
    ("shape", "patch_len", "stride", "width"),
    [((1, 336, 2), 16, 8, 256), ((1, 700, 1), 3, 1, 5), ((1, 400, 2), 150, 70, 300)],
    ids=["paper", "many patches", "long patches"],
)
def test_large_tiles(backend, shape, patch_len, stride, width):
    sizes = {"patch_len": patch_len, "stride": stride, "width": width}
    check(NormEmbed(shape, **sizes, has_position=True, dropout=0.2), backend)
