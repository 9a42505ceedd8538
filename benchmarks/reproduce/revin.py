"""N-BEATS on ETTh1 with RevIN on and off."""

from dataclasses import replace

from common import SEEDS, SMALL_NBEATS, make_parser, resumable_run, summarise, write_result

from tsfast.training import TrainConfig, read_csv

CONFIG = TrainConfig(
    model="nbeats",
    model_args=SMALL_NBEATS,
    lookback=336,
    horizon=96,
    split="etth",
    batch_size=128,
    epochs=10,
    patience=3,
)


def main() -> None:
    args = make_parser(__doc__).parse_args()
    series = read_csv(args.data)
    figures = {}
    for name, revin in (("off", False), ("on", True)):
        runs = []
        for seed in SEEDS:
            config = replace(CONFIG, model_args=SMALL_NBEATS | {"revin": revin}, seed=seed)
            result = resumable_run(series, config, args.work, f"revin-{name}-{seed}")
            assert result.test is not None
            scores = {"mse": result.test.mse, "mae": result.test.mae}
            runs.append({"seed": seed, **scores, "best_epoch": result.best.number})
        figures[f"revin {name}"] = summarise(runs)
    write_result(args.results, "revin", CONFIG, figures)


if __name__ == "__main__":
    main()
