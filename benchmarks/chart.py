"""Draws the speed-ups as one bar chart."""

import textwrap
from pathlib import Path

import matplotlib
from matplotlib.figure import Figure
from targets import SAVED, TARGETS

from tsfast.bench.measure import Result, gain

BARS = {"eager": ("eager PyTorch", "#9db7d5"), "compile": ("torch.compile", "#1f4e8c")}


def draw(results: dict[str, Result], caption: str, path: Path) -> None:
    targets = [target for target in TARGETS if target.measure != SAVED]
    figure = Figure(figsize=(8, 6), layout="constrained", facecolor="white")
    axes = figure.subplots()
    for offset, (rival, (label, colour)) in zip((-0.2, 0.2), BARS.items(), strict=True):
        ratios = [gain(target.figures(results[target.case]), (rival,)) for target in targets]
        places = [row + offset for row in range(len(targets))]
        bars = axes.barh(places, ratios, 0.38, color=colour, label=f"against {label}")
        axes.bar_label(bars, fmt="%.1fx", padding=3, fontsize=8)
    axes.axvline(1, color="#333333", linewidth=0.8, linestyle=":")
    axes.set_yticks(range(len(targets)), [target.label for target in targets])
    axes.tick_params(axis="y", length=0)
    axes.margins(x=0.08, y=0.02)
    axes.invert_yaxis()
    axes.spines[["top", "right"]].set_visible(False)
    axes.set_xlabel(f"times faster (dotted: equal speed)\n{textwrap.fill(caption, 70)}", fontsize=9)
    figure.suptitle("tsfast on the CPU: forward and backward, unless marked inference")
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    # Without the date and with fixed ids, the same results give the same file.
    with matplotlib.rc_context({"svg.hashsalt": "tsfast"}):
        figure.savefig(path, metadata={"Date": None})
