"""Which settings count as unset, and so are fitted to a short table."""

import copy
import inspect
import pickle
import subprocess
import sys
from dataclasses import asdict, fields, replace

import pytest

from tsfast.training import TrainConfig
from tsfast.training.resolve import resolve_run

from .helpers import ROOT, make_series

pytestmark = pytest.mark.filterwarnings("ignore:.*too few for the defaults")
COPIES = {
    "itself": lambda config: config,
    "replace": lambda config: replace(replace(config, epochs=3), seed=1),
    "copy": copy.copy,
    "deepcopy": copy.deepcopy,
    "pickle": lambda config: pickle.loads(pickle.dumps(config)),
    "vars": lambda config: TrainConfig(**vars(config) | {"epochs": 3}),
}


def fitted(config):
    config = resolve_run(make_series(144), config).config
    return config.lookback, config.horizon, config.batch_size


@pytest.mark.parametrize("copied", COPIES.values(), ids=COPIES)
def test_only_what_is_unset_is_fitted(copied):
    assert fitted(copied(TrainConfig())) == (40, 18, 16)
    assert fitted(copied(TrainConfig(horizon=24, batch_size=64))) == (34, 24, 64)


def test_replace_gives_a_value_even_if_it_equals_the_default():
    assert fitted(replace(TrainConfig(), horizon=24, batch_size=64)) == (34, 24, 64)
    assert fitted(replace(replace(TrainConfig(), horizon=12), horizon=24)) == (34, 24, 16)


def test_a_default_that_is_read_and_passed_on_counts_as_given():
    assert fitted(TrainConfig(horizon=TrainConfig.horizon)) == (34, 24, 16)
    with pytest.raises(ValueError, match="too few rows"):
        fitted(TrainConfig(**asdict(TrainConfig())))


def test_the_record_of_what_is_unset_is_private():
    config, names = TrainConfig(), [setting.name for setting in fields(TrainConfig)]
    assert config == TrainConfig(lookback=96) and type(config.lookback) is int
    assert list(inspect.signature(TrainConfig).parameters) == list(asdict(config)) == names
    assert "_unset" not in names and "_unset" not in repr(config)


def test_the_docstring_and_the_help_describe_every_setting():
    assert all(f"\n    {one.name}: " in TrainConfig.__doc__ for one in fields(TrainConfig))
    assert "lookback: Rows that the model sees." in TrainConfig.__doc__
    script = "import tsfast.cli; tsfast.cli.main(['train', '--help'])"
    printed = subprocess.check_output([sys.executable, "-OO", "-c", script], cwd=ROOT, text=True)
    assert "rows that the model sees (default: 96)" in " ".join(printed.split())
