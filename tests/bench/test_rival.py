"""A user's own kernel in a case."""

import pytest
import torch
import torch.nn.functional as F

import tsfast

QUICK = {"compile": False, "seconds": 0, "progress": False, "device": "cpu"}


def revin(x, weight, bias):
    variance, mean = torch.var_mean(x.detach(), 1, correction=0, keepdim=True)
    return (x - mean) / (variance + 1e-5).sqrt() * weight + bias


def embed(x, weight, bias, *, patch_len, stride, dropout):
    padded = F.pad(x.mT, (0, stride), mode="replicate")
    return F.dropout(F.linear(padded.unfold(2, patch_len, stride), weight, bias), dropout)


def batch_norm(x, weight, bias, mean=None, variance=None, training=True):
    return F.batch_norm(x.mT, mean, variance, weight, bias, training).mT


def selective(prediction, target, start, estimate, uncertain, ratio):
    error = prediction - target
    score = error.abs() - (estimate - target).abs()
    steps = start[:, None] + torch.arange(target.shape[1])
    return error[(score >= score.quantile(ratio, 1, True)) & ~uncertain[steps]].square().mean()


def run(case, rival, **settings):
    return tsfast.benchmark(case, rival=rival, shape=(4, 40, 3), **QUICK, **settings)


@pytest.mark.parametrize(
    ("case", "rival", "settings"),
    [
        ("revin", revin, {}),
        ("revin-eval", revin, {"dtype": torch.bfloat16}),
        ("denorm", lambda y, weight, bias, mean, std: (y - bias) / weight * std + mean, {}),
        ("embed", embed, {"stride": 5}),
        ("embed-dropout", embed, {}),
        ("batch-norm", batch_norm, {}),
        ("batch-norm", batch_norm, {"mode": "eval"}),
        ("selective", selective, {}),
        ("masked-mse", lambda a, b, mask: F.mse_loss(a[mask], b[mask]), {}),
        ("linear", F.linear, {}),
    ],
)
def test_a_right_kernel_is_timed_beside_the_others(case, rival, settings):
    report = run(case, rival, **settings)
    for timed in report.results[0]["passes"].values():
        assert timed["ms"]["yours"] > 0 and timed["rival"] != "yours"
    assert "your gain" in str(report) and "yours" in report.text(details=True)


@pytest.mark.parametrize(
    ("case", "rival", "words"),
    [
        (
            "revin",
            lambda x, w, b: 1.01 * revin(x, w, b),
            "differs from eager PyTorch in the output",
        ),
        ("revin", lambda x, w, b: revin(x, w.detach(), b), "in the gradient of affine_weight"),
        ("dropout", lambda x: x, "the share of tokens dropped"),
        ("dropout", lambda x: F.dropout(x, 0.2) * 0.8, "in the output"),
        ("revin", lambda x: x, r"TypeError.*x \[4, 40, 3\], RevIN.affine_weight \[3\]"),
        ("revin", lambda x, w, b: x.view(7), r"RuntimeError \(.*test_rival.py, line \d+\)"),
        ("revin", lambda x, w, b: x.mT, r"shape \[4, 3, 40\], not \[4, 40, 3\]"),
        ("revin", lambda x, w, b: (x, w), "returned a tuple"),
        ("revin", lambda x, w, b: revin(x, w, b).detach(), "no gradient.*--mode eval"),
        ("revin-eval", lambda x, w, b: x.copy_(revin(x, w, b)), "in place"),
        ("step", revin, "--model"),
        ((), revin, "name the case"),
    ],
)
def test_a_wrong_one_is_not(case, rival, words):
    with pytest.raises(ValueError, match=words):
        run(case, rival)


def test_a_notebook_is_left_as_it_was(capsys):
    before = torch.get_rng_state(), torch.get_num_threads()
    with torch.no_grad():
        report = run("revin", None, threads=before[1] + 1)
    assert report.environment["threads"] == before[1] + 1
    assert torch.equal(torch.get_rng_state(), before[0]) and torch.get_num_threads() == before[1]
    assert capsys.readouterr() == ("", "")


def test_a_terminal_gets_a_bar(capsys, monkeypatch):
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    tsfast.benchmark(["revin", "denorm"], shape=(4, 40, 3), **QUICK | {"progress": True})
    assert " 50% |" in (err := capsys.readouterr().err) and "denorm: timing" in err


def test_an_unknown_setting_is_named():
    with pytest.raises(TypeError, match="no setting 'heads'"):
        run("attention", None, heads=2)
