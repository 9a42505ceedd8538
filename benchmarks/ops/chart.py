"""Draws the speed-ups as one bar chart."""

import textwrap
from pathlib import Path

import matplotlib
from matplotlib.figure import Figure

from tsfast.bench.measure import gain

BARS = {False: ("the best eager form", "#9db7d5"), True: ("the best compiled form", "#1f4e8c")}


def draw(times: dict[str, dict[str, float]], caption: str, path: Path) -> None:
    """`times` has each case's milliseconds by contender."""
    figure = Figure(figsize=(8, 1.5 + 0.35 * len(times)), layout="constrained", facecolor="white")
    axes = figure.subplots()
    for offset, (compiled, (label, colour)) in zip((-0.2, 0.2), BARS.items(), strict=True):
        ratios = [gain(figures, compiled) for figures in times.values()]
        places = [row + offset for row in range(len(times))]
        bars = axes.barh(places, ratios, 0.38, color=colour, label=f"against {label}")
        axes.bar_label(bars, fmt="%.1fx", padding=3, fontsize=8)
    axes.axvline(1, color="#333333", linewidth=0.8, linestyle=":")
    axes.set_yticks(range(len(times)), list(times))
    axes.tick_params(axis="y", length=0)
    axes.margins(x=0.08, y=0.02)
    axes.invert_yaxis()
    axes.spines[["top", "right"]].set_visible(False)
    axes.set_xlabel(f"times faster (dotted: equal speed)\n{textwrap.fill(caption, 70)}", fontsize=9)
    figure.suptitle("tsfast on the CPU: forward and backward, or inference (-eval)")
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    # Without the date and with fixed ids, the same results give the same file.
    with matplotlib.rc_context({"svg.hashsalt": "tsfast", "svg.fonttype": "none"}):
        figure.savefig(path, metadata={"Date": None})
