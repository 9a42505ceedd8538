"""Fails where the `cpu` back end misses a ratio that it must reach. Needs an idle machine."""

import functools

import pytest
import torch
from targets import TARGETS

import tsfast
from tsfast.bench.cases import CASES
from tsfast.bench.environment import environment
from tsfast.bench.measure import measure


@pytest.fixture(scope="module")
def measured():
    if environment()["allocator"] != "warm":
        pytest.skip("the targets are for a warm allocator: run `make bench-suites`")
    threads = torch.get_num_threads()
    torch.set_num_threads(2)
    with tsfast.use_backend("cpu"):
        yield functools.cache(lambda name: measure(CASES[name]))
    torch.set_num_threads(threads)


@pytest.mark.parametrize("target", TARGETS, ids=lambda target: f"{target.case}-{target.measure}")
def test_target(measured, target):
    result = measured(target.case)
    assert "compile" in target.figures(result)
    assert target.reached(result) >= target.must, target.figures(result)
