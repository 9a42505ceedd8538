import itertools

import pytest

from tests.support.cases.base import NORMS
from tests.support.cases.patch_mixer import Mixer
from tests.support.compare import check

SHAPE = 3, 6, 13
BOTH = [("train", "train"), ("eval", "eval")]


@pytest.mark.parametrize("norms", list(itertools.product(NORMS, repeat=2)), ids="-".join)
def test_each_pair_of_norms(backend, norms):
    check(Mixer(SHAPE, norms=norms), backend)
    check(Mixer(SHAPE, norms=norms, gradients="none"), backend)


def test_absent_parameters(backend):
    check(Mixer(SHAPE, has_affine=False), backend)
    check(Mixer(SHAPE, has_bias=False), backend)


def test_every_kernel_size(backend):
    """The widest are wider than the row."""
    for taps in backend.sweep([*range(1, 19), 33], (1, 2, 5, 8, 17)):
        check(Mixer((2, 3, 11), taps=taps), backend)


@pytest.mark.parametrize("norms", BOTH, ids=["train", "eval"])
def test_every_tail(backend, norms):
    for size in backend.sweep(range(1, 67), (1, 3, 17, 33)):
        check(Mixer((3, 3, size), norms=norms), backend)
    for size in backend.sweep(range(1, 36), (1, 17)):
        check(Mixer((2, size, 9), norms=norms), backend)
        check(Mixer((2, 3, 9), out=size, norms=norms), backend)
        check(Mixer((size, 2, 5), norms=norms), backend)


@pytest.mark.parametrize(
    ("shape", "out", "taps"),
    [((2, 42, 256), 42, 8), ((5, 64, 13), 64, 5), ((1, 2, 1100), 3, 9), ((2, 150, 6), 140, 3)],
    ids=["paper", "demand", "long rows", "many channels"],
)
def test_large_tiles(backend, shape, out, taps):
    check(Mixer(shape, out=out, taps=taps), backend)
    check(Mixer(shape, out=out, taps=taps, norms=BOTH[1], gradients="none"), backend)


@pytest.mark.parametrize("norms", list(itertools.product(NORMS, repeat=2)), ids="-".join)
def test_rows_that_are_used_in_place(cpu, norms):
    """Such rows fill a tile each. With few outputs, only some channels can be parked in z."""
    for out, layout in [(3, "contiguous"), (8, "contiguous"), (13, "transposed")]:
        layouts = {"layout": layout, "gradient_layout": layout}
        check(Mixer((3, 8, 192), out=out, norms=norms, **layouts), cpu)
    check(Mixer((3, 8, 192), norms=norms, gradients="none"), cpu)
