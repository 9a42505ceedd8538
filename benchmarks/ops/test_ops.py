"""pytest-benchmark's statistics for each case of `tsfast bench`, pass and contender."""

import functools

import pytest
import torch

from tsfast.bench.cases import CASES
from tsfast.bench.measure import prepare
from tsfast.bench.passes import BOTH, FORWARD, passes
from tsfast.bench.workloads import add_compiled, build


def contenders(case):
    workload = build(case)
    add_compiled(workload)  # Nothing is compiled until it is called.
    return list(workload.modules)


TIMINGS = [
    (name, which, contender)
    for name, case in CASES.items()
    for which in ((FORWARD, BOTH) if case.training else (FORWARD,))
    for contender in contenders(case)
]


@functools.lru_cache(maxsize=2)
def checked_workload(name, compiled):
    return prepare(CASES[name], compiled)


@pytest.mark.parametrize(("name", "which", "contender"), TIMINGS)
def test_time(benchmark, name, which, contender):
    """Fails if the contenders' values disagree, which `prepare` checks before any timing."""
    workload = checked_workload(name, contender.endswith("compile"))
    benchmark.group = f"{name} {CASES[name].describe()}, {which}"
    benchmark.extra_info["threads"] = torch.get_num_threads()
    call = passes(workload, workload.modules[contender])[which]
    call()
    benchmark(call)
