import os
import signal
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
import torch
from torch.utils.serialization import config as serialization_config

from tsfast.training import Forecaster, train

from .helpers import ROOT, make_series, small_config, without_times

# Dropout, batch statistics, a schedule, a loss scale and both masks: all the state there is.
CONFIG = small_config(
    "patchmixer",
    epochs=4,
    schedule="decay",
    precision="fp16",
    uncertainty_ratio=0.2,
    anomaly_ratio=0.2,
)
KILLED_IN_THIRD_SAVE = """
import os, signal, sys
from tests.training.test_checkpoint import CONFIG, make_series, train

saves = []
def fsync(descriptor):
    saves.append(descriptor)
    if len(saves) == 3:
        os.ftruncate(descriptor, 100)
        os.kill(os.getpid(), signal.SIGKILL)
os.fsync = fsync
train(make_series(), CONFIG, sys.argv[1])
"""


@pytest.fixture
def path(tmp_path):
    train(make_series(), small_config(), tmp_path / "model.pt")
    return tmp_path / "model.pt"


def test_a_run_killed_while_saving_resumes_to_the_same_bits(tmp_path):
    whole = train(make_series(), CONFIG, tmp_path / "whole.pt")
    path = tmp_path / "killed.pt"
    threads = {"OMP_NUM_THREADS": str(torch.get_num_threads())}
    command = [sys.executable, "-c", KILLED_IN_THIRD_SAVE, path]
    killed = subprocess.run(command, cwd=ROOT, env=os.environ | threads, timeout=600)
    assert killed.returncode == -signal.SIGKILL
    first_epochs = torch.load(path, weights_only=True)["training"]["history"]
    assert len(first_epochs) == 2

    resumed = train(make_series(), CONFIG, path, resume=True)
    assert resumed.history[1].seconds == first_epochs[1]["seconds"]  # kept, not run again
    assert without_times(resumed.history) == without_times(whole.history)
    assert resumed.test == whole.test
    ours, theirs = (torch.load(p)["training"] for p in (path, tmp_path / "whole.pt"))
    assert ours["selective"]["uncertain"].any()
    for part in ("weights", "selective", "estimator", "loss_scale"):
        torch.testing.assert_close(ours[part], theirs[part], rtol=0, atol=0)
    assert sorted(os.listdir(tmp_path)) == ["killed.pt", "whole.pt"]


def test_resume_can_start_a_run_extend_it_or_only_report_it(tmp_path):
    series, config, path = make_series(), small_config("nbeats-interpretable"), tmp_path / "a.pt"
    first = train(series, config, path, resume=True)
    again = train(series, config, path, resume=True)
    assert (again.history, again.test) == (first.history, first.test)
    longer = replace(config, epochs=3)
    assert train(series, longer, path, resume=True).test == train(series, longer).test != first.test


def test_a_checkpoint_is_never_lost_by_accident(path, monkeypatch):
    before = path.read_bytes()
    with pytest.raises(FileExistsError, match="--resume"):
        train(make_series(), small_config(), path)
    with pytest.raises(ValueError, match="seed was 0 and is now 1"):
        train(make_series(), small_config(seed=1), path, resume=True)
    with pytest.raises(ValueError, match="the data has changed"):
        train(make_series(301), small_config(), path, resume=True)

    def full_disk(descriptor):
        raise OSError("No space left on device")

    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        train(make_series(), small_config(seed=1), path, overwrite=True)
    assert path.read_bytes() == before
    assert os.listdir(path.parent) == ["model.pt"]


def test_numpy_settings_still_load_with_weights_only(tmp_path):
    config = small_config(lr=np.float64(0.01), model_args={"kernel_size": np.int64(5)})
    train(make_series(), config, tmp_path / "a.pt")
    assert torch.load(tmp_path / "a.pt", weights_only=True)["tsfast_format"] == 3


def test_a_newer_format_is_refused(path):
    torch.save(torch.load(path) | {"tsfast_format": 4}, path)
    with pytest.raises(ValueError, match=r"format 4.*upgrade"):
        Forecaster.load(path)


@pytest.mark.parametrize("fault", ["truncated", "flipped bit", "text", "state dict", "object"])
def test_damaged_and_foreign_files_are_refused(path, fault):
    data, content = path.read_bytes(), torch.load(path)
    if fault == "flipped bit":
        at = data.index(content["std"].numpy().tobytes())
        path.write_bytes(data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :])
    elif fault in ("truncated", "text"):
        path.write_bytes(data[:-200] if fault == "truncated" else b"date,a\n")
    else:
        torch.save(content | {"extra": CONFIG} if fault == "object" else content["weights"], path)
    with pytest.raises(ValueError, match="damaged, or is not a checkpoint"):
        Forecaster.load(path)


@pytest.mark.parametrize(
    "setting",
    [{"save.compute_crc32": False}, {"load.mmap": True}, {"save.storage_alignment": 4096}],
)
def test_torchs_serialization_settings_do_not_matter(tmp_path, setting):
    series, path = make_series(), tmp_path / "model.pt"
    with serialization_config.patch(setting):
        expected = train(series, small_config(), path).forecaster.forecast(series).values
        np.testing.assert_array_equal(Forecaster.load(path).forecast(series).values, expected)
    assert len(train(series, small_config(epochs=3), path, resume=True).history) == 3
