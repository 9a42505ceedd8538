"""Every output and gradient against float64: dtypes, strides, hard values, sizes and tails."""

import dataclasses
import random

import pytest
import torch

from tests.support.compare import Trial, check, same_bits
from tests.support.inputs import ALIASED_LAYOUTS, LAYOUTS, VALUES

from . import cases
from .cases import TYPICAL

each_case = pytest.mark.parametrize("case", TYPICAL.values(), ids=TYPICAL)
KINDS = {type(case).__name__: type(case) for case in TYPICAL.values()}
vary = dataclasses.replace


@each_case
def test_only_some_gradients(backend, case):
    for gradients in ("all", "first", "rest", "none"):
        check(vary(case, gradients=gradients), backend)


@each_case
def test_half_storage(cpu, case):
    check(vary(case, dtype=torch.bfloat16), cpu)
    check(vary(case, dtype=torch.float16, half_parameters=True, layout="transposed"), cpu)


@each_case
def test_layouts(cpu, case):
    layouts = (*LAYOUTS, *ALIASED_LAYOUTS)
    for i, layout in enumerate(layouts):
        other, gradient = layouts[i - 1], layouts[i - 2]
        check(vary(case, layout=layout, other_layout=other, gradient_layout=gradient), cpu)


@each_case
def test_hard_values(cpu, case):
    for values in VALUES:
        check(vary(case, values=values), cpu)


@pytest.mark.parametrize("kind", KINDS.values(), ids=KINDS)
def test_drawn_shapes_and_strides(cpu, kind):
    source = random.Random(0)
    for _ in range(40):
        check(kind.draw(source), cpu)


@pytest.mark.parametrize("norm", cases.NORMS)
@pytest.mark.parametrize("gradients", ["all", "none"])
def test_a_depthwise_convolution_with_its_norm_and_gelu(backend, norm, gradients):
    check(vary(TYPICAL["depthwise"], norm=norm, activation="gelu", gradients=gradients), backend)


@pytest.mark.parametrize("shape", [(9,), (9, 5), (2, 3, 5, 7), (2, 3, 2, 5, 7)], ids=str)
@pytest.mark.parametrize("layout", ["contiguous", "reversed", "padded"])
def test_other_ranks(widest, shape, layout):
    any_rank = "gelu_dropout_add", "linear", "feed_forward", "layer_norm", "softmax_gate"
    for name in any_rank + ("batch_norm", "batch_norm_last") * (len(shape) > 1):
        check(vary(TYPICAL[name], shape=shape, layout=layout, other_layout=layout), widest)


LARGE = [
    cases.Dropout((7, 1025, 9), rate=0.3, activation="gelu", layout="sliced"),
    cases.BatchNorm((4099, 3, 7), dim=-1, values="level"),
    cases.BatchNorm((3, 4, 4099), values="outlier", gradient_layout="transposed"),
    cases.BatchNorm((9, 400, 13), activation="relu"),
    cases.LayerNorm((4099, 3, 7), gradient_layout="scalar"),
    cases.LayerNorm((3, 5, 4099), values="level"),
    cases.Gate((1025, 3, 17), layout="transposed"),
    cases.Depthwise((65, 7, 336), taps=51, padding=(25, 25)),
    cases.Depthwise((1025, 1, 17), gradient_layout="scalar"),
    cases.Pointwise((1025, 6, 17), groups=3),
    cases.Decompose((1025, 17, 1)),
    cases.Decompose((3, 1025, 17), window=None, alpha=0.01, values="level"),
    cases.Attention((17, 4, 42, 4), keys=42, value_features=4),
    cases.Linear((4099, 3, 7), gradient_layout="scalar"),
    cases.FeedForward((1025, 4, 16), hidden=32, rate=0.1, layout="transposed"),
]


@pytest.mark.parametrize("case", LARGE, ids=lambda case: f"{case.op}{list(case.shape)}")
def test_many_chunks_give_the_same_bits_on_any_number_of_threads(cpu, case):
    check(case, cpu)
    alone, shared = (Trial(vary(case, threads=threads), cpu).run() for threads in (1, 3))
    assert all(same_bits(alone[name], shared[name]) for name in alone)
