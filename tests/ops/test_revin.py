import itertools

import pytest

from tests.support.cases.revin import Denorm, Norm
from tests.support.compare import check
from tests.support.inputs import MASKS
from tsfast.backends.cpu import extension

SHAPE = 3, 19, 7


@pytest.mark.parametrize("mask", [None, "random"])
def test_norm_options(backend, mask):
    for affine, last, detach in itertools.product((True, False), repeat=3):
        options = {"has_affine": affine, "subtract_last": last, "detach_stats": detach}
        check(Norm(SHAPE, mask=mask, **options), backend)


def test_norm_masks(backend):
    for mask in MASKS:
        check(Norm(SHAPE, mask=mask, subtract_last=True, detach_stats=False), backend)


def test_denorm_options(backend):
    for affine, eps in itertools.product((True, False), (1e-5, 0.3)):
        check(Denorm(SHAPE, has_affine=affine, eps=eps), backend)


def test_denorm_channels(backend):
    for channels in [(2,), (-1,), (4, 0), (1, 1, 3)]:
        check(Denorm((3, 5, len(channels)), channels=channels), backend)


@pytest.mark.parametrize("layout", ["contiguous", "transposed"])
def test_every_tail(backend, layout):
    layouts = {"layout": layout, "other_layout": layout, "gradient_layout": layout}
    for size in backend.sweep(range(1, 36), (1, 3, 17, 33)):
        for shape in [(2, size, 3), (2, 17, size)]:
            check(Norm(shape, **layouts, detach_stats=False), backend)
            check(Norm(shape, **layouts, mask="random", subtract_last=True), backend)
            check(Denorm(shape, **layouts), backend)


@pytest.mark.parametrize("shape", [(2, 336, 7), (1, 5000, 2), (1, 9, 862), (1, 300, 70)], ids=str)
def test_long_and_wide_series(backend, shape):
    for layout in ("contiguous", "transposed"):
        check(Norm(shape, layout=layout, detach_stats=False), backend)
        check(Denorm(shape, layout=layout), backend)
    check(Norm(shape, mask="sparse", subtract_last=True, detach_stats=False), backend)


@pytest.fixture
def streaming_on_any_processor():
    before = extension.streaming_pays()
    extension.set_streaming_pays(True)
    yield
    extension.set_streaming_pays(before)


@pytest.mark.usefixtures("streaming_on_any_processor")
@pytest.mark.parametrize(
    ("shape", "layout"),
    [((901, 333, 7), "contiguous"), ((21, 313, 321), "contiguous"), ((901, 333, 7), "transposed")],
    ids=str,
)
def test_outputs_large_enough_to_bypass_the_cache(cpu, shape, layout):
    """The sizes are odd, so that the series start at every place in a cache line."""
    layouts = {"layout": layout, "gradient_layout": layout, "threads": 2}
    check(Norm(shape, **layouts, mask="random", subtract_last=True), cpu)
    check(Denorm(shape, **layouts), cpu)
