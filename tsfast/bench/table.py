"""Prints results as text."""

import statistics
from collections.abc import Sequence

from .measure import Result, best_rival, gain
from .passes import BOTH, FORWARD
from .workloads import OWN


def figure(value: float | None) -> str:
    """About three significant digits, and never an exponent."""
    if value is None:
        return "-"
    decimals = sum(value < bound for bound in (100, 10, 1))
    return f"{value:.{decimals}f}"


def align(rows: Sequence[Sequence[str]], text_columns: int, ends_in_text: bool = False) -> str:
    """The first `text_columns` are flush left, the rest flush right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    if ends_in_text:
        widths[-1] = 0
    return "\n".join(
        "  ".join(
            cell.ljust(width) if index < text_columns else cell.rjust(width)
            for index, (cell, width) in enumerate(zip(row, widths, strict=True))
        ).rstrip()
        for row in rows
    )


def rival_label(name: str) -> str:
    form = "paper" if name in ("eager", "compile") else name.removesuffix("-compile")
    return f"{form}, {'compiled' if name.endswith('compile') else 'eager'}"


def summary(results: Sequence[Result]) -> str:
    """One row for each case, and then the range of the gains."""
    rows, gains = [], {}
    for result in results:
        which = BOTH if BOTH in result["passes"] else FORWARD
        times, graphs = result["passes"][which]["ms"], result["passes"].get(f"{which}, CUDA graph")
        gains[result["name"]] = gain(times)
        row = {
            "case": f"{result['name']} ({result['backend']})",
            "best rival": rival_label(best_rival(times)),
            "rival, ms": figure(times[best_rival(times)]),
            "tsfast, ms": figure(times["tsfast"]),
            "gain": f"{gain(times):.2f}x",
        }
        if graphs:
            row["as CUDA graphs"] = f"{gain(graphs['ms']):.2f}x"
        if OWN in times:
            row["yours, ms"] = figure(times[OWN])
            row["your gain"] = f"{times[best_rival(times)] / times[OWN]:.2f}x"
        rows.append(row)
    heading = list(dict.fromkeys(name for row in rows for name in row))
    cells = [
        [*(row.get(name, "-") for name in heading), result["flags"]]
        for row, result in zip(rows, results, strict=True)
    ]
    lines = [align([[*heading, "settings"], *cells], 2, ends_in_text=True), ""]
    if len(gains) > 1:
        least, *_, most = (f"{gains[n]:.2f}x ({n})" for n in sorted(gains, key=gains.__getitem__))
        mean = statistics.geometric_mean(gains.values())
        lines.append(
            f"{len(gains)} cases gain {mean:.2f}x (geometric mean), from {least} to {most}."
        )
    if slower := [name for name in gains if gains[name] < 1]:
        lines.append(f"tsfast is slower than stock PyTorch in: {', '.join(slower)}.")
    lines.append(
        "A gain is over the fastest stock form, forward and backward unless --mode is eval."
    )
    return "\n".join(lines)


def _row(label: str, figures: dict[str, float], own: list[str]) -> list[str]:
    columns = "tsfast", best_rival(figures, compiled=False), best_rival(figures, compiled=True)
    cells = [figure(figures.get(name)) for name in columns]
    ratio = "-" if figure(0) in cells else f"{gain(figures):.2f}x"
    own_cells = [figure(figures.get(name)) for name in own]
    return [f"  {label}", rival_label(best_rival(figures)), *cells, ratio, *own_cells]


def render(results: Sequence[Result]) -> str:
    """Every pass of each case, and the memory that it keeps."""
    own = [OWN] if any(OWN in result["passes"][FORWARD]["ms"] for result in results) else []
    table, titles = [["measure", "best rival", "tsfast", "eager", "compile", "gain", *own]], {}
    for result in results:
        titles[len(table)] = f"{result['name']} ({result['backend']})  {result['flags']}\n"
        for which, timed in result["passes"].items():
            times = timed["ms"]
            table.append(_row(f"{which}, ms", times, own))
            if "clone" in times:
                cells = _row("", {"tsfast": times["tsfast"], "eager": times["clone"]}, own)[2:]
                table.append(["    against clone", "", *cells])
        if "saved_bytes" in result:
            saved = {name: size / 1e6 for name, size in result["saved_bytes"].items()}
            table.append(_row("saved for backward, MB", saved, own))
    lines = align(table, 2).splitlines()
    return "\n".join(titles.get(index, "") + line for index, line in enumerate(lines)) + (
        "\n\neager, compile: the best of the op's forms in stock PyTorch. "
        "gain: the best rival's figure over tsfast's."
    )


def render_model(result: Result, details: bool) -> str:
    """Each version of a user's model, in each pass."""
    table, notes = [["pass", "version", "error", "ms", "gain", "first call, s", "peak, MB"]], []
    for label, found in result["passes"].items():
        times = {name: found["ms"][name] for name in found["error"]}
        for name, error in found["error"].items():
            first, peak = found["first_call_seconds"][name], found["peak_bytes"][name] / 1e6
            values = "random" if error is None else f"{error:.0e}" if error else "0"
            figures = figure(times[name]), f"{times['eager'] / times[name]:.2f}x"
            table.append([label, name, values, *figures, figure(first), figure(peak)])
        if None in found["error"].values():
            notes.append(f"In {label} the model draws random numbers, and a compiled one others.")
    if "both" in times:
        notes.append('both is torch.compile(model, backend="tsfast").')
    for label, found in result["passes"].items() if details else ():
        notes.append(f"\nWhat accelerate fused in {label}:\n{found['explain']}")
    return "\n".join((f"{result['name']} on {result['settings']}", align(table, 2), "", *notes))
