"""What holds for all ops alike: dtypes, strides, hard values, and gradients that are not wanted."""

import dataclasses

import pytest
import torch
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from tests.support.compare import check
from tests.support.inputs import ALIASED_LAYOUTS, LAYOUTS, VALUES
from tests.support.typical import TYPICAL

pytestmark = pytest.mark.parametrize("case", TYPICAL.values(), ids=TYPICAL)
vary = dataclasses.replace


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16], ids=["bf16", "fp16"])
def test_half_storage(backend, case, dtype):
    check(vary(case, dtype=dtype), backend)
    check(vary(case, dtype=dtype, half_parameters=True, layout="transposed"), backend)


def test_layouts(backend, case):
    layouts = (*LAYOUTS, *ALIASED_LAYOUTS)
    for shift in backend.sweep((0, 1, 4), (1,)):
        for i, layout in enumerate(layouts):
            other, gradient = layouts[i - shift], layouts[i - 2 * shift]
            check(vary(case, layout=layout, other_layout=other, gradient_layout=gradient), backend)


def test_hard_values(backend, case):
    for values in VALUES:
        check(vary(case, values=values), backend)


def test_only_some_gradients(backend, case):
    for gradients in ("first", "rest", "none"):
        check(vary(case, gradients=gradients), backend)


def test_drawn_shapes_and_strides(backend, case):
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
