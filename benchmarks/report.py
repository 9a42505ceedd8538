"""Rewrites the tables of docs/benchmarks.md and redraws the chart, from the stored results."""

import argparse
import json
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from chart import draw
from targets import CLONE_AIM, SAVED, TARGETS, Target

from tsfast.bench.measure import Result, gain
from tsfast.bench.table import OTHER_RIVALS, figure

HERE = Path(__file__).resolve().parent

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


def verdict(target: Target, result: Result) -> str:
    reached, figures = target.reached(result), target.figures(result)
    if reached < target.must:
        return "**missed**"
    near_clone = "clone" in figures and figures["tsfast"] <= CLONE_AIM * figures["clone"]
    return "aim met" if near_clone or (target.aim and reached >= target.aim) else "met"


def targets_table(warm: Run, default: Run) -> str:
    rows = []
    for target in TARGETS:
        result = by_name(warm)[target.case]
        figures, unit = target.figures(result), "MB" if target.measure == SAVED else "ms"
        aim = f"{target.aim:g}x" if target.aim else "-"
        rows.append(
            [
                target.label,
                f"`{result['settings']}`",
                *[f"{figure(figures[name])} {unit}" for name in ("tsfast", "eager", "compile")],
                f"**{target.reached(result):.2f}x**",
                f"{target.must:g}x",
                f"{CLONE_AIM}x `clone`'s time" if "clone" in figures else aim,
                verdict(target, result),
                f"{target.reached(by_name(default)[target.case]):.2f}x",
            ]
        )
    header = "Case", "Shape", "tsfast", "Eager", "Compiled", "Gain", "Must", "Aim", "Target"
    return markdown([*header, "Gain, default allocator"], rows, 2)


def other_rivals_table(warm: Run) -> str:
    rows = []
    for target in [target for target in TARGETS if target.measure != SAVED]:
        times = target.figures(by_name(warm)[target.case])
        for rival in [rival for rival in OTHER_RIVALS if rival in times]:
            ratio = gain(times, OTHER_RIVALS[rival])
            best = figure(ratio * times["tsfast"])
            rows.append([target.label, f"`{rival}`", best, f"{ratio:.2f}x"])
    return markdown(["Case", "Rival", "Its time, ms", "Gain"], rows, 2)


def is_target(case: str, measure: str) -> bool:
    """Whether the first table has this figure."""
    return any((target.case, target.measure) == (case, measure) for target in TARGETS)


def limits_table(warm: Run) -> str:
    rows = []
    for result in warm["results"]:
        for which, timed in result["passes"].items():
            times, arithmetic = timed["ms"], timed["flops"] / warm["matmul_gflops"] / 1e6
            headline = is_target(result["name"], which)
            rows.append(
                [
                    f"`{result['name']}`",
                    which,
                    "above" if headline else f"{figure(times['tsfast'])} ({gain(times):.2f}x)",
                    figure(times["copy"]),
                    f"{timed['least_bytes'] / times['copy'] / 1e6:.0f}",
                    figure(arithmetic or None),
                    f"{times['tsfast'] / max(times['copy'], arithmetic):.1f}x",
                ]
            )
    header = "Case", "Pass", "tsfast, ms (gain)", "Copy, ms", "Copy, GB/s", "Products, ms"
    table = markdown([*header, "Over the limit"], rows, 2)
    return f"{table}\n\nThe matrix product ran at {warm['matmul_gflops']:.0f} GFLOP/s."


def memory_table(warm: Run) -> str:
    rows = [
        [
            f"`{result['name']}`",
            *[figure(result["saved_bytes"][name] / 1e6) for name in ("tsfast", "eager", "compile")],
        ]
        for result in warm["results"]
        if "saved_bytes" in result and not is_target(result["name"], SAVED)
    ]
    return markdown(["Case", "tsfast, MB", "Eager, MB", "Compiled, MB"], rows)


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
    parser.add_argument("--results", type=Path, default=HERE / "results", metavar="FOLDER")
    parser.add_argument("--docs", type=Path, default=HERE.parent / "docs", metavar="FOLDER")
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
        "targets": targets_table(warm, default),
        "other rivals": other_rivals_table(warm),
        "limits": limits_table(warm),
        "memory": memory_table(warm),
        "sweep": sweep_table(sweep),
    }
    page = args.docs / "benchmarks.md"
    page.write_text(filled(page.read_text(), tables))
    draw(by_name(warm), hardware(warm), args.docs / "speedups.svg")


if __name__ == "__main__":
    main()
