"""Prints results as text."""

from collections.abc import Sequence
from itertools import zip_longest

from .measure import Result, best_rival, gain


def figure(value: float | None) -> str:
    """About three significant digits, and never an exponent."""
    if value is None:
        return "-"
    decimals = sum(value < bound for bound in (100, 10, 1))
    return f"{value:.{decimals}f}"


def align(rows: Sequence[Sequence[str]], text_columns: int) -> str:
    """The first `text_columns` are flush left, the rest flush right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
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


def _row(label: str, figures: dict[str, float]) -> list[str]:
    columns = "tsfast", best_rival(figures, compiled=False), best_rival(figures, compiled=True)
    cells = [figure(figures.get(name)) for name in columns]
    ratio = "-" if figure(0) in cells else f"{gain(figures):.2f}x"
    return [label, rival_label(best_rival(figures)), *cells, ratio]


def render(results: Sequence[Result]) -> str:
    table = [["case", "measure", "best rival", "tsfast", "eager", "compile", "gain"]]
    for result in results:
        rows = []
        for which, timed in result["passes"].items():
            times = timed["ms"]
            rows.append(_row(f"{which}, ms", times))
            if "clone" in times:
                cells = _row("", {"tsfast": times["tsfast"], "eager": times["clone"]})[2:]
                rows.append(["  against clone", "", *cells])
        if "saved_bytes" in result:
            saved = {name: size / 1e6 for name, size in result["saved_bytes"].items()}
            rows.append(_row("saved for backward, MB", saved))
        labels = [f"{result['name']} ({result['backend']})", f"  {result['settings']}"]
        for label, row in zip_longest(labels, rows):
            table.append([label or "", *(row or [""] * 6)])
    return (
        f"{align(table, 3)}\n\neager, compile: the best of the op's forms in stock PyTorch. "
        "gain: the best rival's figure over tsfast's."
    )
