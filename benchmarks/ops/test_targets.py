"""Fails where the `cpu` back end misses a ratio that it must reach. Needs an idle machine."""

import functools

import pytest
import torch
from targets import TARGETS

import tsfast
from tsfast.backends import cpu
from tsfast.bench.environment import environment
from tsfast.bench.measure import best_rival, gain, measure
from tsfast.bench.table import rival_label


@pytest.fixture(scope="module")
def measured():
    if environment()["allocator"] != "warm":
        pytest.skip("the targets are for a warm allocator: run `make bench-suites`")
    if cpu.instruction_set == "baseline":
        pytest.skip("the targets are for AVX2 and AVX-512")
    threads = torch.get_num_threads()
    torch.set_num_threads(2)
    with tsfast.use_backend("cpu"):
        yield functools.cache(measure)
    torch.set_num_threads(threads)


@pytest.mark.parametrize("target", TARGETS, ids=lambda target: target.label)
def test_target(measured, target, capsys):
    figures = target.figures(measured(target.case))
    bar = target.bar(cpu.instruction_set)
    assert best_rival(figures, compiled=True)
    with capsys.disabled():
        reached = f"{gain(figures):.2f}x against {rival_label(best_rival(figures))}"
        print(f"\n{target.label}: {reached} (must {bar}, aim {target.aim or '-'})", end=" ")
    assert gain(figures) >= bar, figures
