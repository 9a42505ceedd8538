"""Imports and pickles that name a module or a class by an old path still work."""

import importlib
import pickle
import subprocess
import sys
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

from tsfast import functional, training
from tsfast.training.resolve import resolve_run

HERE = Path(__file__).parent
MODULES = {
    "tsfast.training.tables.times.dates": "tsfast.tables.times.dates",
    "tsfast.training.tables.times": "tsfast.tables.times",
    "tsfast.training.tables.series": "tsfast.tables.series",
    "tsfast.training.tables": "tsfast.tables",
    "tsfast.training.reading": "tsfast.tables",
    "tsfast.training.series": "tsfast.tables.series",
    "tsfast.training.plan": "tsfast.training.resolve",
    "tsfast.training.files": "tsfast._files",
    "tsfast.training.extras": "tsfast._extras",
    "tsfast.training.forecast": "tsfast.training.forecasting.forecast",
    "tsfast.training.forecaster": "tsfast.training.forecasting.forecaster",
    "tsfast.training.metrics": "tsfast.training.forecasting.scores",
    "tsfast.backends.reference.blocks.decomposition": "tsfast.backends.reference.decompose",
}


@pytest.mark.parametrize("first", ["old", "new"])
def test_an_old_path_imports_the_very_same_module_in_a_fresh_process(first):
    script = f"""
from importlib import import_module
for old, new in {MODULES}.items():
    module = import_module({first})
    assert import_module(old) is module is import_module(new), old
    assert module.__name__ == module.__spec__.name == new, old

import tsfast.training.tables.times.dates
from tsfast.training.tables import read_table
from tsfast.training.plan import Plan, make_plan
assert tsfast.training.tables.times.dates is tsfast.tables.times.dates
assert read_table is tsfast.training.read_table
assert Plan is tsfast.training.resolve.ResolvedRun
assert make_plan is tsfast.training.resolve.resolve_run
"""
    subprocess.run([sys.executable, "-c", script], cwd=HERE.parents[1], check=True)


@pytest.mark.parametrize(
    "name", ["absent", "tables.absent", "tables.absent.dates", "tables.times.absent", "plan.absent"]
)
def test_a_module_that_never_existed_is_not_found(name):
    with pytest.raises(ModuleNotFoundError, match=r"tsfast\.training\.\S*absent"):
        importlib.import_module(f"tsfast.training.{name}")


def test_a_name_that_never_existed_is_not_found():
    with pytest.raises(ImportError, match="absent"):
        from tsfast.training.config import absent  # noqa: F401


@pytest.fixture(scope="module")
def stored():
    """What `record_moved.py` pickled."""
    return pickle.loads((HERE / "moved/objects.pickle").read_bytes())


@pytest.mark.filterwarnings("ignore:2 series", "ignore:on the test rows")
def test_a_pickled_long_table_keeps_its_calendar_and_trains(stored):
    series = stored["series"]
    assert type(series) is training.TimeSeries and series.calendar.season() == 5
    pd.testing.assert_frame_equal(
        training.read_table(series.to_frame()).to_frame(), series.to_frame()
    )
    config = training.TrainConfig(model="dlinear", lookback=5, horizon=2, epochs=1)
    assert training.train(series, config).test.windows == stored["result"].test.windows


def test_a_pickled_forecaster_forecasts_and_scores_as_it_did(stored):
    series, expected, result = stored["series"], stored["forecast"], stored["result"]
    frame = stored["forecaster"].forecast(series).to_frame()
    pd.testing.assert_frame_equal(frame, expected.to_frame(), rtol=1e-5)
    assert list(frame.date.dt.day_name()) == ["Monday", "Tuesday"] * 2
    np.testing.assert_allclose(
        result.forecaster.score(series, range(24, 30)).naive_column_mae["sales"],
        result.test.naive_column_mae["sales"],
        rtol=1e-5,
    )
    assert result.history == [result.best] and "seasonal naive (5)" in str(result.test)


def test_a_pickled_config_is_plain_and_all_of_it_counts_as_given(stored):
    config = stored["config"]
    assert asdict(config) == asdict(training.TrainConfig(epochs=1))
    assert (type(config.model), type(config.lookback)) == (str, int)
    with pytest.raises(ValueError, match="too few rows"):
        resolve_run(training.TimeSeries(np.arange(144)), replace(config, epochs=3))


def test_the_pickled_tuples_of_the_functions_work(stored):
    x, parts, norm = stored["x"], stored["decomposition"], stored["norm"]
    assert type(parts) is functional.Decomposition
    torch.testing.assert_close(parts.remainder + parts.trend, x)

    assert type(norm) is functional.BatchNormState
    expected = (x - norm.running_mean) / (norm.running_var + norm.eps).sqrt()
    torch.testing.assert_close(
        functional.batch_norm(x, norm, 2), expected * norm.weight + norm.bias
    )

    assert type(stored["stats"]) is functional.RevINStats
    normalised, _ = functional.revin_norm(x)
    torch.testing.assert_close(functional.revin_denorm(normalised, stored["stats"]), x)

    assert type(stored["selective"]) is functional.SelectiveResult
    torch.testing.assert_close(stored["selective"].loss, (x - x.flip(1)).square().mean())


def test_every_pickled_function_is_todays():
    stored = pickle.loads((HERE / "moved/functions.pickle").read_bytes())
    assert len(stored) > 20
    assert all(value is getattr(functional, name) for name, value in stored.items())


def test_the_moved_tuples_load_without_running_a_pickle():
    stored = torch.load(HERE / "moved/tuples.pt", weights_only=True)
    assert type(stored["norm"]) is functional.BatchNormState
    remainder, trend = stored["decomposition"]
    torch.testing.assert_close((remainder + trend).flatten(), torch.arange(6.0))


def test_an_old_submodule_is_an_attribute_of_its_package_in_a_fresh_process():
    script = "import tsfast.training as t; assert t.tables.read_csv is t.read_csv; t.plan.make_plan"
    subprocess.run([sys.executable, "-c", script], cwd=HERE.parents[1], check=True)
