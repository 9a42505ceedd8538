from tests.support.compare import check
from tests.support.fuzz.fuzzer import nth_case


def test_the_first_cases(backend):
    for number in range(backend.sweep(400, 16)):
        check(nth_case(number), backend)
