"""What holds for all ops alike: dtypes, strides, hard values, and gradients that are not wanted."""

import dataclasses
import random

import pytest
import torch
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from tests.support.cases import TYPICAL, each_case
from tests.support.cases.base import StockCase
from tests.support.compare import check
from tests.support.inputs import ALIASED_LAYOUTS, LAYOUTS, VALUES

KINDS = {f"{case.op}-{type(case).__name__}": case for case in TYPICAL.values()}
ANY_RANK = {name: case for name, case in TYPICAL.items() if case.least_rank}
vary = dataclasses.replace


def skip_torchs_own(backend, case):
    if not backend.fused and isinstance(case, StockCase):
        backend.skip("this reference is torch's own operator, with its own dtypes and strides")


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16], ids=["bf16", "fp16"])
@each_case
def test_half_storage(backend, case, dtype):
    skip_torchs_own(backend, case)
    check(vary(case, dtype=dtype), backend)
    check(vary(case, dtype=dtype, half_parameters=True, layout="transposed"), backend)


@each_case
def test_layouts(backend, case):
    skip_torchs_own(backend, case)
    layouts = (*LAYOUTS, *ALIASED_LAYOUTS)
    for shift in backend.sweep((0, 1, 4), (1,)):
        for i, layout in enumerate(layouts):
            other, gradient = layouts[i - shift], layouts[i - 2 * shift]
            check(vary(case, layout=layout, other_layout=other, gradient_layout=gradient), backend)


@each_case
def test_hard_values(backend, case):
    for values in VALUES:
        check(vary(case, values=values), backend)


@each_case
def test_only_some_gradients(backend, case):
    for gradients in ("all", "first", "rest", "none"):
        check(vary(case, gradients=gradients), backend)


@pytest.mark.parametrize("case", KINDS.values(), ids=KINDS)
def test_drawn_shapes_and_strides(backend, case):
    skip_torchs_own(backend, case)

    @settings(
        max_examples=backend.sweep(25, 6),
        derandomize=True,
        database=None,
        deadline=None,
        suppress_health_check=list(HealthCheck),
    )
    @given(st.randoms(use_true_random=False).map(type(case).draw))
    def agrees(drawn):
        check(drawn, backend)

    agrees()


@pytest.mark.parametrize("case", KINDS.values(), ids=KINDS)
def test_seeded_shapes_and_strides(cpu, case):
    source = random.Random(0)
    for _ in range(40):
        check(case.draw(source), cpu)


@pytest.mark.parametrize("shape", [(9,), (9, 5), (2, 3, 5, 7), (2, 3, 2, 5, 7)], ids=str)
@pytest.mark.parametrize("layout", ["contiguous", "reversed", "padded"])
@pytest.mark.parametrize("case", ANY_RANK.values(), ids=ANY_RANK)
def test_other_ranks(widest, case, shape, layout):
    if len(shape) < case.least_rank:
        widest.skip("the op needs more dimensions")
    check(vary(case, shape=shape, layout=layout, other_layout=layout), widest)
