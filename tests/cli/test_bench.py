import json
import re

import pytest
import torch

from tsfast.bench import rivals
from tsfast.bench.cases import CASES
from tsfast.bench.table import rival_label

TINY = "--device cpu --shape 3,40,2 --d-model 8 --horizon 4 --seconds 0"


def bench(tsfast_command, tmp_path, options):
    path = tmp_path / "results.json"
    status, out, err = tsfast_command(f"bench {options} {TINY} --json", path)
    assert status == 0, err
    return json.loads(path.read_text()), out, err


@pytest.mark.parametrize("options", ["", "--dtype bfloat16 --transposed"])
def test_every_op_is_timed_on_the_kernels(tsfast_command, tmp_path, options):
    report, out, err = bench(
        tsfast_command, tmp_path, f"--no-compile --threads 1 --details {options}"
    )
    results = {result["name"]: result for result in report["results"]}
    # With the same sizes, these repeat other cases.
    assert set(CASES) - set(results) == {"revin-wide", "revin-small", "embed-16", "embed-24"}
    assert report["environment"]["threads"] == 1
    assert f"[{len(results)}/{len(results)}] step" in err
    for name, result in results.items():
        assert f"{name} (cpu)" in out
        assert len(result["passes"]) == 1 + CASES[name].training
        for timed in result["passes"].values():
            times = timed["ms"]
            rivals = {
                name: times[name] for name in set(times) - {"tsfast", "copy", "product", "clone"}
            }
            assert times[timed["rival"]] == min(rivals.values())
            assert f"{min(rivals.values()) / times['tsfast']:.2f}x" in out
            assert rival_label(timed["rival"]) in out
    assert results["mixer"]["settings"].startswith("[6,5,8]")
    assert "against clone" in out
    assert {"eager", "kthvalue"} < set(results["selective"]["passes"]["forward"]["ms"])


def test_the_summary_has_one_row_for_each_case_with_its_settings(tsfast_command, tmp_path):
    report, out, _ = bench(tsfast_command, tmp_path, "attention revin-eval embed --no-compile")
    rows = [line for line in out.splitlines() if "(cpu)" in line]
    assert len(rows) == 3 and "3 cases gain" in out and "saved for backward" not in out
    assert rows[0].endswith("--head-features 2 --mode train  # 2 layers, heads: 1")
    times = report["results"][0]["passes"]["forward+backward"]["ms"]
    assert f"{min(times['eager'], times['sdpa']) / times['tsfast']:.2f}x" in rows[0]


def test_a_rows_flags_repeat_its_case(tsfast_command):
    changed = (
        "--shape 3,40,6 --patch-len 4 --stride 3 --d-model 10 --kernel-size 3 --horizon 5"
        " --head-features 3 --num-steps 99 --dropout 0.3 --masked 0.5 --ratio 0.1 --alpha 0.7"
        " --mode eval --no-input-grad --transposed --dtype bfloat16"
    )
    for options in ("", changed):
        for line in tsfast_command(f"bench --list {options}")[1].splitlines():
            status, again, err = tsfast_command(f"bench --list {line.partition('#')[0]}")
            assert (status, again.split(), err) == (0, line.split(), "")


@pytest.mark.parametrize(
    "options",
    [
        "--mode eval --masked 0.5 --alpha 0.7 --head-features 1",
        "--mode train --no-input-grad --ratio 0.3333333333333333 --num-steps 40",
        "--input-grad --ratio 0",
    ],
)
def test_the_values_agree_under_every_setting(tsfast_command, tmp_path, options):
    report, _, err = bench(tsfast_command, tmp_path, f"--no-compile {options}")
    assert "warning" not in err and len(report["results"]) > 15


def test_a_flag_with_no_effect_is_named(tsfast_command):
    assert "--stride is no setting" in tsfast_command("bench revin --list --stride 2")[2]


def test_bytes_and_flops_are_counted(tsfast_command, tmp_path):
    report, _, _ = bench(tsfast_command, tmp_path, "embed --no-compile")
    (result,) = report["results"]
    series, patches, tokens = 3 * 40 * 2, 3 * 2 * 5 * 16, 3 * 2 * 5 * 8
    assert result["saved_bytes"]["tsfast"] == 4 * series
    assert result["saved_bytes"]["eager"] == 4 * patches
    assert result["passes"]["forward"]["least_bytes"] == 4 * (series + 8 * 17 + tokens)
    assert result["passes"]["forward+backward"]["flops"] == 2 * 2 * 16 * tokens


def test_the_compiled_rival_runs_a_compiled_graph(tsfast_command, tmp_path, monkeypatch):
    calls = []

    def backend(graph, _):
        return lambda *inputs: calls.append(1) or graph(*inputs)

    genuine = torch.compile
    monkeypatch.setattr(torch, "compile", lambda f, **kw: genuine(f, **kw, backend=backend))
    report, _, _ = bench(tsfast_command, tmp_path, "revin")
    assert report["results"][0]["passes"]["forward+backward"]["ms"]["compile"] > 0
    assert len(calls) > 10


def test_a_rival_that_does_not_compile_is_left_out(tsfast_command, tmp_path, monkeypatch):
    def backend(graph, _):
        raise RuntimeError("no compiler")

    genuine = torch.compile
    monkeypatch.setattr(torch, "compile", lambda f, **kw: genuine(f, **kw, backend=backend))
    report, _, err = bench(tsfast_command, tmp_path, "revin")
    assert re.search(r"warning: torch\.compile failed.*no compiler", err)
    assert set(report["results"][0]["saved_bytes"]) == {"tsfast", *rivals.NORMS}


@pytest.mark.parametrize(
    ("case", "kernel", "output", "factor", "where"),
    [
        ("revin", "revin_norm_backward", -2, 1.01, "the gradient of affine_weight"),
        ("embed-dropout", "patch_embed_forward", -1, 0, "the share of tokens dropped"),
        ("embed-dropout-dx", "patch_embed_backward", -4, 1.01, "the gradient of the input"),
        ("selective", "selective_backward", -1, torch.nan, "the gradient of the input"),
    ],
)
def test_wrong_values_are_not_timed(
    tsfast_command, tmp_path, spoil, case, kernel, output, factor, where
):
    spoil(kernel, lambda *args: args[output].mul_(factor))
    path = tmp_path / "results.json"
    path.write_text("earlier")
    status, out, err = tsfast_command(f"bench mixer-eval {case} --no-compile {TINY} --json", path)
    assert status == 1
    assert where in err and f"{case} (cpu)" not in out
    assert "mixer-eval (cpu)" in out
    assert path.read_text() == "earlier"


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("nonesuch", "choose from revin-eval"),
        ("--shape 3,4", "three sizes"),
        ("--shape 3,0,4", "above 0"),
        ("--shape 3,4,2", "holds no patch"),
        ("--device nonesuch", "--device cpu"),
        ("--device cpu --dtype tf32", "only a GPU"),
        ("--dropout 1", "under 1"),
        ("--d-model 0", "--d-model must be a whole number above 0"),
        ("revin --threads 0", "--threads must be a whole number above 0"),
        ("attention --head-features 5", "must divide the 16 features"),
        ("--seconds nan", "0 or more"),
        ("--json no/such/folder.json", "create the folder"),
        ("revin --shape 100000000,100000,100", "smaller --shape"),
    ],
)
def test_bad_options_get_a_clear_error(tsfast_command, options, words):
    status, _, err = tsfast_command(f"bench {options}")
    assert status != 0
    assert words in err.splitlines()[-1]


def test_list_shows_the_default_shapes(tsfast_command):
    status, out, _ = tsfast_command("bench mixer* --list")
    assert status == 0
    assert [" ".join(line.split()) for line in out.splitlines()] == [
        "mixer --mixer-shape 896,42,256 --kernel-size 8 --mode train --input-grad",
        "mixer-eval --mixer-shape 896,42,256 --kernel-size 8 --mode eval",
        "mixer-demand --mixer-shape 1024,64,13 --kernel-size 5 --mode train --input-grad",
        "mixer-demand-eval --mixer-shape 1024,64,13 --kernel-size 5 --mode eval",
    ]


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
@pytest.mark.parametrize("dtype", ["float32", "tf32"])
def test_every_case_is_timed_with_and_without_a_graph(tsfast_command, tmp_path, dtype):
    path = tmp_path / "results.json"
    options = f"--no-compile --shape 8,40,2 --d-model 16 --seconds 0 --dtype {dtype} --json"
    status, _, err = tsfast_command(f"bench {options}", path)
    assert status == 0, err
    report = json.loads(path.read_text())
    assert report["environment"]["driver"] != "unknown"
    assert all("forward, CUDA graph" in result["passes"] for result in report["results"])
