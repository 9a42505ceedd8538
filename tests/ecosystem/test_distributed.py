"""Two gloo ranks on the loopback interface run every scenario of `rank_scenarios`."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from . import rank_scenarios


@pytest.fixture(scope="module")
def verdicts(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    loopback = "lo0" if sys.platform == "darwin" else "lo"
    env = {**os.environ, "GLOO_SOCKET_IFNAME": loopback, "TSFAST_BACKEND": "auto"}
    command = [sys.executable, "-m", rank_scenarios.__name__]
    root = Path(__file__).parents[2]
    ranks = [subprocess.Popen([*command, rank, folder], cwd=root, env=env) for rank in "01"]
    try:
        assert [rank.wait(timeout=600) for rank in ranks] == [0, 0]
    finally:
        for rank in ranks:
            rank.kill()
    return folder


@pytest.mark.parametrize("name", [scenario.__name__ for scenario in rank_scenarios.SCENARIOS])
def test_on_two_ranks(verdicts, name):
    for rank in "01":
        verdict = (verdicts / f"{name}.{rank}").read_text()
        if verdict != "passed":
            pytest.fail(f"rank {rank}: {verdict}", pytrace=False)
