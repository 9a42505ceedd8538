"""Two gloo ranks on loopback, started by torchrun, against one process."""

import os
import socket
import subprocess
import sys
from contextlib import contextmanager

import numpy as np
import pytest
import torch

from tsfast.training import Forecaster
from tsfast.training.ranks import Ranks, choose_device, join_group

from .helpers import ROOT, make_series
from .ranks_worker import observe


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    np.savetxt(folder / "data.csv", make_series().values, delimiter=",", header="a,b", comments="")
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    addresses = ["--master-addr=127.0.0.1", "--local-addr=127.0.0.1", f"--master-port={port}"]
    torchrun = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2", *addresses]
    loopback = {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    finished = subprocess.run(
        [*torchrun, "-m", "tests.training.ranks_worker", folder],
        cwd=ROOT,
        env=os.environ | loopback | {"OMP_NUM_THREADS": "1"},
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert finished.returncode == 0, finished.stderr
    (folder / "output.txt").write_text(finished.stdout)
    return folder


@pytest.fixture(scope="module")
def ranks(folder):
    return [torch.load(folder / f"rank{rank}.pt") for rank in range(2)]


@pytest.fixture(scope="module")
def single():
    return observe(Ranks(torch.device("cpu")))


def test_the_selective_masks_equal_the_single_processes(ranks, single):
    assert single["uncertain"].any()
    assert not ranks[0]["masks"].keys() & ranks[1]["masks"].keys()
    torch.testing.assert_close(ranks[0]["masks"] | ranks[1]["masks"], single["masks"])
    for rank in ranks:
        assert torch.equal(rank["uncertain"], single["uncertain"])


def test_the_loss_is_weighted_by_the_global_kept_count(ranks, single):
    assert ranks[0]["counts"] != ranks[1]["counts"] and 0 in ranks[1]["counts"]
    for rank in ranks:
        torch.testing.assert_close(rank["gradient"], single["gradient"])
        np.testing.assert_allclose(rank["losses"], single["losses"], rtol=1e-5)


@pytest.mark.parametrize(
    "model", ["nbeats", "nbeats-interpretable", "demand", "demand-quantile", "patchmixer"]
)
def test_each_model_trains_and_the_ranks_report_the_same_score(ranks, model):
    assert ranks[0][model] == ranks[1][model] < 1


def test_a_resumed_run_gives_the_same_result(ranks):
    assert ranks[1]["resumed"] == ranks[1]["patchmixer"]


def test_an_error_on_the_first_rank_reaches_the_other(ranks):
    assert "resumed.pt exists" in ranks[1]["error"]


def test_the_command_reports_once_and_its_checkpoint_loads_on_one_process(folder):
    output = (folder / "output.txt").read_text()
    assert output.count("on cpu x 2") == output.count("MASE") == output.count("wrote") == 1
    assert Forecaster.load(folder / "cli.pt").columns == ("a", "b")


def test_a_script_trains_twelve_times_and_leaves_nothing_behind(ranks):
    assert ranks[0]["in a row"] == ranks[1]["in a row"]
    assert len(set(ranks[0]["in a row"])) == 12
    for rank in ranks:
        assert rank["wrappers alive as each group ended"] == [0] * 13


def test_a_gpu_run_keeps_to_the_current_device(monkeypatch):
    calls = []

    @contextmanager
    def device_index(index):
        calls.append(("enter", index))
        yield
        calls.append(("leave", index))

    zeros = torch.zeros
    monkeypatch.delenv("LOCAL_RANK", raising=False)
    monkeypatch.setattr(torch, "zeros", lambda size, device: zeros(size))
    monkeypatch.setattr(torch.accelerator, "device_index", device_index)
    monkeypatch.setattr(torch.cuda, "current_device", lambda: 3)
    monkeypatch.setattr(torch.cuda, "get_rng_state", lambda device: f"state of {device}")
    monkeypatch.setattr(torch.cuda, "set_rng_state", lambda state, device: calls.append(state))
    monkeypatch.setattr(torch.cuda, "manual_seed", lambda seed: calls.append("seed one"))
    monkeypatch.setattr(torch.cuda, "manual_seed_all", lambda seed: calls.append("seed all"))
    with join_group(choose_device("cuda")) as ranks:
        ranks.seed(0)
    assert calls == [("enter", 3), "seed one", "state of cuda:3", ("leave", 3)]
    monkeypatch.setenv("LOCAL_RANK", "1")
    assert choose_device("cuda") == torch.device("cuda:1")
