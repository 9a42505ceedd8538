"""Prints results as text."""

from collections.abc import Sequence

from .measure import Result, gain

OTHER_RIVALS = {"clone": ("clone",), "kthvalue": ("kthvalue", "kthvalue-compile")}


def figure(value: float | None) -> str:
    """About three significant digits, and never an exponent."""
    if value is None:
        return "-"
    return f"{value:.{0 if value >= 100 else 1 if value >= 10 else 2 if value >= 1 else 3}f}"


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


def _rows(label: str, figures: dict[str, float]) -> list[list[str]]:
    def row(label: str, rivals: tuple[str, ...]) -> list[str]:
        columns = ("tsfast", *rivals, "")[:3]
        ratio = f"{gain(figures, rivals):.2f}x" if figures["tsfast"] else "-"
        return [label, *[figure(figures.get(name)) for name in columns], ratio]

    others = [
        row(f"  against {name}", rivals) for name, rivals in OTHER_RIVALS.items() if name in figures
    ]
    return [row(label, ("eager", "compile")), *others]


def render(results: Sequence[Result]) -> str:
    table = [["case", "measure", "tsfast", "eager", "compile", "gain"]]
    for result in results:
        rows = []
        for which, timed in result["passes"].items():
            rows += _rows(f"{which}, ms", timed["ms"])
        if "saved_bytes" in result:
            saved = {name: size / 1e6 for name, size in result["saved_bytes"].items()}
            rows += _rows("saved for backward, MB", saved)[:1]
        labels = [f"{result['name']} ({result['backend']})", f"  {result['settings']}"]
        rows += [[""] * 5] * (len(labels) - len(rows))
        labels += [""] * (len(rows) - len(labels))
        table += [[label, *row] for label, row in zip(labels, rows, strict=True)]
    return f"{align(table, 2)}\n\ngain: the better rival's figure over tsfast's."
