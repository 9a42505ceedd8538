"""What the reproductions on ETTh1 share: their arguments, resumable runs and result files."""

import argparse
import json
import statistics
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import torch

from tsfast.bench.environment import environment
from tsfast.training import TimeSeries, TrainConfig, TrainResult, train

ROOT = Path(__file__).resolve().parents[2]
SEEDS = (0, 1, 2)
# Small enough for a few seconds an epoch on one core.
SMALL_NBEATS = {"blocks": 2, "width": 128, "layers": 2}


def make_parser(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("data", type=Path, help="ETTh1.csv")
    parser.add_argument(
        "--work", type=Path, default=ROOT / "build/reproduce", help="where checkpoints are kept"
    )
    parser.add_argument("--results", type=Path, default=ROOT / "benchmarks/results")
    return parser


def resumable_run(series: TimeSeries, config: TrainConfig, work: Path, name: str) -> TrainResult:
    print(f"\n== {name}", flush=True)
    work.mkdir(parents=True, exist_ok=True)
    return train(series, config, work / f"{name}.pt", resume=True, verbose=True)


def summarise(runs: Sequence[dict[str, float]]) -> dict[str, Any]:
    """Each figure's mean and sample standard deviation over the seeds, and the runs themselves."""
    figures = {key: [run[key] for run in runs] for key in runs[0] if key != "seed"}
    return {
        "mean": {key: statistics.mean(values) for key, values in figures.items()},
        "stdev": {key: statistics.stdev(values) for key, values in figures.items()},
        "runs": runs,
    }


def write_result(folder: Path, name: str, config: TrainConfig, figures: dict[str, Any]) -> None:
    machine = {
        "cpu": environment()["processor"],
        "threads": torch.get_num_threads(),
        "torch": torch.__version__,
    }
    folder.mkdir(parents=True, exist_ok=True)
    content = {**figures, "config": asdict(config), "machine": machine}
    (folder / f"{name}.json").write_text(json.dumps(content, indent=1) + "\n")
    print(f"\nwrote {folder / name}.json")
