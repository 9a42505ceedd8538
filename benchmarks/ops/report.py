"""Rewrites the tables in docs/reference/op-speeds.md and redraws its chart, from the results."""

import argparse
import json
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from chart import draw

from tsfast.bench.measure import Result, best_rival, gain
from tsfast.bench.passes import BOTH, FORWARD
from tsfast.bench.table import figure, rival_label

ROOT = Path(__file__).resolve().parents[2]

MEMORY_CASES = "revin", "embed", "embed-dropout", "mixer", "masked-mse", "selective", "step"

Run = dict[str, Any]


def markdown(header: Sequence[str], rows: Sequence[Sequence[str]], text_columns: int = 1) -> str:
    rule = ["---" if index < text_columns else "--:" for index in range(len(header))]
    return "\n".join(f"| {' | '.join(row)} |" for row in (header, rule, *rows))


def by_name(run: Run) -> dict[str, Result]:
    return {result["name"]: result for result in run["results"]}


def hardware(run: Run) -> str:
    return (
        "{processor} ({instruction set}), {threads} threads, {dtype}, torch {torch}, "
        "{allocator} allocator".format_map(run["environment"])
    )


def main_pass(result: Result) -> dict[str, Any]:
    return result["passes"].get(BOTH) or result["passes"][FORWARD]


def results_table(warm: Run, default: Run) -> str:
    rows = []
    for name, result in by_name(warm).items():
        timed = main_pass(result)
        times, rival = timed["ms"], timed["rival"]
        roofline = max(times["copy"], timed["flops"] / warm["matmul_gflops"] / 1e6)
        rows.append(
            [
                f"`{name}`",
                f"`{result['settings']}`",
                rival_label(rival),
                figure(times[rival]),
                figure(times["tsfast"]),
                f"**{gain(times):.1f}x**",
                f"{gain(main_pass(by_name(default)[name])['ms']):.1f}x",
                f"{times['tsfast'] / roofline:.1f}x",
            ]
        )
    header = "Case", "Shape", "Fastest rival", "Rival, ms", "tsfast, ms", "Speed-up"
    return markdown([*header, "With the default allocator", "Time / roofline"], rows, 3)


def memory_table(warm: Run) -> str:
    rows = []
    for name in MEMORY_CASES:
        saved = by_name(warm)[name]["saved_bytes"]
        columns = "tsfast", best_rival(saved, compiled=False), best_rival(saved, compiled=True)
        rows.append([f"`{name}`", *[figure(saved[column] / 1e6) for column in columns]])
    return markdown(["Case", "tsfast, MB", "Best eager, MB", "Best compiled, MB"], rows)


def sweep_table(sweep: Run) -> str:
    cells: dict[str, dict[str, str]] = {}
    for result in sweep["results"]:
        ratios = [gain(timed["ms"]) for timed in result["passes"].values()]
        cells.setdefault(result["variation"], {})[result["name"]] = " / ".join(
            f"{ratio:.1f}" if ratio >= 1 else f"**{ratio:.2f}**" for ratio in ratios
        )
    names = list(by_name(sweep))
    rows = [[f"`{label}`", *[row.get(name, "") for name in names]] for label, row in cells.items()]
    return markdown(["Variation", *[f"`{name}`" for name in names]], rows)


def filled(page: str, tables: dict[str, str]) -> str:
    for name, table in tables.items():
        found = re.search(f"<!-- {name} -->\n(.*?)<!-- end -->", page, re.DOTALL)
        if found is None:
            raise SystemExit(f"The page lacks the lines <!-- {name} --> and <!-- end -->.")
        page = f"{page[: found.start(1)]}\n{table}\n\n{page[found.end(1) :]}"
    return page


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--results", type=Path, default=ROOT / "benchmarks/results", metavar="FOLDER"
    )
    parser.add_argument("--docs", type=Path, default=ROOT / "docs/reference", metavar="FOLDER")
    args = parser.parse_args()
    paths = [args.results / name for name in ("ops-warm.json", "ops-default.json", "sweep.json")]
    if missing := [str(path) for path in paths if not path.exists()]:
        raise SystemExit(f"There is no {' or '.join(missing)}: run `make figures`.")
    warm, default, sweep = [json.loads(path.read_text()) for path in paths]
    for run, allocator in ((warm, "warm"), (default, "default"), (sweep, "warm")):
        if run["environment"]["allocator"] != allocator:
            raise SystemExit(f"A run lacks its {allocator} allocator: run `make figures`.")
    tables = {
        "hardware": f"Measured on {hardware(warm)}.",
        "results": results_table(warm, default),
        "memory": memory_table(warm),
        "sweep": sweep_table(sweep),
    }
    page = args.docs / "op-speeds.md"
    page.write_text(filled(page.read_text(), tables))
    times = {name: main_pass(result)["ms"] for name, result in by_name(warm).items()}
    draw(times, hardware(warm), args.docs / "speedups.svg")


if __name__ == "__main__":
    main()
