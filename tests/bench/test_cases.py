from tsfast.bench.cases import CASES


def test_a_case_has_the_kernels_of_its_op():
    assert all(case.has_kernel("cpu") for case in CASES.values())
    for name in ("revin", "denorm", "embed", "revin-embed", "masked-mse", "selective", "step"):
        assert CASES[name].has_kernel("triton") and CASES[name].has_kernel("cuda"), name
    for name in ("feed-forward", "attention", "depthwise", "decompose"):
        assert CASES[name].has_kernel("triton") and not CASES[name].has_kernel("cuda"), name
    assert not CASES["layer-norm"].has_kernel("triton")
