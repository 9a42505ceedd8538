from tsfast.bench.cases import CASES


def test_a_case_has_the_kernels_of_its_op():
    assert all(case.has_kernel("cpu") for case in CASES.values())
    for name in ("revin", "denorm", "embed", "revin-embed", "masked-mse", "selective", "step"):
        assert CASES[name].has_kernel("triton") and CASES[name].has_kernel("cuda"), name
    assert CASES["feed-forward"].has_kernel("triton")
    assert not CASES["feed-forward"].has_kernel("cuda")
    assert not CASES["attention"].has_kernel("triton")
