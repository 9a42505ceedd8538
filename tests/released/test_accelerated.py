"""Models that a release accelerated and pickled, and a program that it ran, work with this commit.

`record_accelerated.py` made the files in accelerated/, which never change: adapters.pt at commit
9f8c9eb, and captured.pt once `accelerate` worked on captured graphs.
"""

import functools
from pathlib import Path

import pytest
import torch

import tsfast
from tests.ecosystem.subjects import counting_launches

from . import program, subjects
from .record_accelerated import MODELS

FILES = sorted(Path(__file__).with_name("accelerated").glob("*.pt"))
DROPOUT_ALONE = "dropout", "dropout-call"


@functools.cache
def load(file):
    return torch.load(file, weights_only=False)


@pytest.mark.parametrize("fuse_dropout", [False, True])
@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("file", FILES, ids=lambda file: file.stem)
def test_a_pickled_model_stays_fused_and_can_be_restored(file, name, fuse_dropout):
    model, x, output = load(file)[name, fuse_dropout]
    assert "fused" in program.statuses(model).values()
    torch.manual_seed(0)
    with tsfast.use_backend("cpu"), counting_launches() as launches:
        found = subjects.call(model, x)
    assert launches
    if (name, fuse_dropout) != ("dropout-call", True):  # It draws in eval mode too.
        torch.testing.assert_close(found, output, rtol=1e-4, atol=1e-5)

    if name in DROPOUT_ALONE:
        kept = {}
        for backend in "reference", "cpu":
            torch.manual_seed(0)
            with tsfast.use_backend(backend), counting_launches() as launches:
                kept[backend] = model[0].train()(x) != 0
        assert torch.equal(*kept.values()) != fuse_dropout
        # The oldest files have an accelerated dropout layer only under the flag.
        assert bool(launches) == (fuse_dropout or file.stem != "adapters")

    torch.manual_seed(0)
    torch.testing.assert_close(subjects.call(tsfast.restore(model).eval(), x), output)
    assert "fused" not in program.statuses(model).values()
    assert not any("tsfast" in key for module in model.modules() for key in vars(module))


def test_a_program_that_registers_explains_and_restores():
    program.main()
