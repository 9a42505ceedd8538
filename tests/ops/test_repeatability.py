"""The same bits from run to run, on any number of threads, and from threads and forks at once."""

import dataclasses
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

import tsfast
from tests.support.backends import using_threads
from tests.support.cases import LARGE, each_case
from tests.support.compare import Trial, check, same_bits
from tsfast import functional


def results(case, backend, **changes):
    return Trial(dataclasses.replace(case, **changes), backend).run()


def from_kernels(case, results):
    """A recurrence leaves its parameters' gradients to torch's own product and sum."""
    by_torch = ("dweight", "dbias") if case.op == "recurrence" else ()
    return {name: result for name, result in results.items() if name not in by_torch}


def assert_identical(first, second):
    assert [name for name in first if not same_bits(first[name], second[name])] == []


@each_case
def test_two_runs(fused, case):
    shape = fused.sweep((70, 40, 21), (5, 9, 3))
    first, second = (results(case.resized(shape), fused, threads=2) for _ in range(2))
    assert_identical(first, second)


@each_case
def test_any_number_of_threads(cpu, case):
    case = case.resized((131, 40, 21))
    alone = from_kernels(case, results(case, cpu))
    for threads in (2, 3, 5):
        assert_identical(alone, results(case, cpu, threads=threads))


@each_case
def test_two_threads_on_a_shape_that_is_new(backend, case):
    case = case.resized(backend.sweep((47, 43, 23), (3, 7, 2)))
    for rate in ("dropout", "rate"):  # The threads would share torch's generator.
        if hasattr(case, rate):
            case = dataclasses.replace(case, **{rate: 0.0})
    if case.op == "dropout":  # Or it would have nothing to do.
        case = dataclasses.replace(case, activation="gelu")
    together = threading.Barrier(2)

    def work(seed):
        trial = Trial(dataclasses.replace(case, seed=seed), backend)
        with tsfast.use_backend(backend.name):
            together.wait(timeout=60)
            return trial.run()

    with using_threads(1), ThreadPoolExecutor(2) as pool:
        concurrent = list(pool.map(work, (0, 1)))
    for seed, got in enumerate(concurrent):
        assert_identical(got, results(case, backend, seed=seed))


@pytest.mark.filterwarnings("ignore:.*(fork|worker processes)")
def test_a_forked_data_loader_worker(backend):
    if backend.device.type != "cpu" or backend.replayed:
        backend.skip("neither a GPU context nor a pipe can be shared with a fork")
    series = torch.randn(2, *backend.sweep((64, 96, 7), (2, 9, 3)))

    def normalise(x):
        return functional.revin_norm(x)[0]

    with using_threads(2):  # The parent's pool is running when it forks.
        expected = [normalise(x) for x in series]
        options = {"num_workers": 1, "multiprocessing_context": "fork", "timeout": 120}
        loader = torch.utils.data.DataLoader(series, None, collate_fn=normalise, **options)
        torch.testing.assert_close(list(loader), expected, rtol=0, atol=0)


@pytest.mark.parametrize("case", LARGE, ids=lambda case: f"{case.op}{list(case.shape)}")
def test_many_chunks_give_the_same_bits_on_any_number_of_threads(cpu, case):
    check(case, cpu)
    alone, shared = (
        Trial(dataclasses.replace(case, threads=threads), cpu).run() for threads in (1, 3)
    )
    assert_identical(from_kernels(case, alone), shared)
