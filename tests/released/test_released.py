"""What users stored with a release, or wrote against it, works with this commit.

Each format folder was made by `record.py` when its format was new. Its files never change.
"""

import json
import re
import shutil
from pathlib import Path

import pandas as pd
import pytest
import torch

import tsfast
from tsfast.cli import main

from . import subjects

FOLDERS = sorted(Path(__file__).parent.glob("format*"))
pytestmark = pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)


@pytest.mark.parametrize("name", subjects.MODULES)
def test_a_state_dict_loads_strictly_and_gives_its_output(folder, name):
    state, outputs = torch.load(folder / "states.pt")[name], torch.load(folder / "outputs.pt")
    module = subjects.MODULES[name]().eval()
    module.load_state_dict(state)
    torch.testing.assert_close({key: module.state_dict()[key] for key in state}, dict(state))
    torch.testing.assert_close(subjects.call(module, outputs["x"]), outputs[name])


@pytest.mark.parametrize("name", subjects.MODULES)
def test_a_pickled_module_gives_its_output_and_goes_on_training(folder, name):
    module = torch.load(folder / "pickled.pt", weights_only=False)[name]
    state, outputs = torch.load(folder / "states.pt")[name], torch.load(folder / "outputs.pt")
    torch.testing.assert_close({key: module.state_dict()[key] for key in state}, dict(state))
    torch.testing.assert_close(subjects.call(module, outputs["x"]), outputs[name])

    module.to("cpu").load_state_dict(state)
    torch.testing.assert_close(subjects.call(module, outputs["x"]), outputs[name])
    x = outputs["x"].requires_grad_()
    subjects.call(module.train(), x).sum().backward()
    assert x.grad.isfinite().all()


def test_pickled_accelerated_models_stay_fused_and_can_be_restored(folder):
    stored = torch.load(folder / "accelerated.pt", weights_only=False)
    assert stored
    for model, x, output in stored.values():
        assert "fused" in {entry.status for entry in tsfast.explain(model).entries}
        with tsfast.use_backend("cpu"):
            torch.testing.assert_close(subjects.call(model, x), output)
        subjects.call(model.train(), x.clone().requires_grad_()).sum().backward()
    for model, x, output in torch.load(folder / "accelerated.pt", weights_only=False).values():
        torch.testing.assert_close(subjects.call(tsfast.restore(model), x), output)
        assert "fused" not in {entry.status for entry in tsfast.explain(model).entries}


@pytest.mark.parametrize("name", subjects.CHECKPOINTS)
def test_a_checkpoint_forecasts_as_it_did_and_resumes(folder, name, tmp_path, capsys):
    table, forecast = folder / "table.csv", tmp_path / "forecast.csv"
    checkpoint = shutil.copy(folder / f"{name}.pt", tmp_path)
    assert main(["forecast", checkpoint, str(table), "-o", str(forecast)]) == 0
    expected = pd.read_csv(folder / f"{name}.csv")
    pd.testing.assert_frame_equal(pd.read_csv(forecast), expected, rtol=1e-4, atol=1e-5)

    resume = [*subjects.train_command(name, table, checkpoint), "--resume", "--epochs", "3"]
    assert main(resume) == 0
    assert re.findall(r"^epoch +(\d)", "".join(capsys.readouterr()), re.MULTILINE) == ["3"]


def test_every_call_that_was_valid_still_binds_to_the_same_values(folder):
    today = subjects.signatures()
    for path, released in json.loads((folder / "signatures.json").read_text()).items():
        current = today[path]
        positional = [parameter for parameter in released if "POSITIONAL" in parameter[1]]
        for place, (name, kind, default) in enumerate(released):
            (now,) = [parameter for parameter in current if parameter[0] == name]
            assert now[1] in (kind, "POSITIONAL_OR_KEYWORD"), (path, name)
            assert default in (None, now[2]), (path, name)
            assert place >= len(positional) or current[place] is now, (path, name)
        added = [p for p in current if p[0] not in {name for name, *_ in released}]
        assert all(default or kind.startswith("VAR") for _, kind, default in added), path


def test_every_flag_and_choice_is_still_taken(folder):
    today = subjects.flags()
    for flag, choices in json.loads((folder / "flags.json").read_text()).items():
        assert today[flag] is None or set(choices) <= set(today[flag]), flag
