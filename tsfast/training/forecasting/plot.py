"""Drawing a forecast."""

import warnings
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..._extras import require
from ..._files import FilePath, atomic_write
from ..checkpoint import check_not_checkpoint

_MAX_PANELS = 12
# A column name is text: dollar signs in it are not TeX.
_NO_TEX = {"parse_math": False, "usetex": False}


class Panel(NamedTuple):
    """One column of one series. `past` and `future` are dates, or arrays of step numbers."""

    title: str
    past: Any
    future: Any
    history: np.ndarray
    values: np.ndarray
    quantiles: dict[float, np.ndarray]
    parts: dict[str, np.ndarray]


def draw(every_panel: Iterable[Panel], count: int, path: FilePath) -> None:
    check_not_checkpoint(path)
    panels = list(islice(every_panel, _MAX_PANELS))
    # A bare Figure needs no display and leaves pyplot's state alone.
    inches = 10, 0.6 + 2.2 * len(panels)
    figure = require("matplotlib.figure").Figure(inches, layout="constrained")
    file_format = Path(path).suffix[1:].lower()
    if file_format not in figure.canvas.get_supported_filetypes():
        raise ValueError(f"cannot tell the image format of {path}: end it in .png, .svg or .pdf")
    if len(panels) < count:
        warnings.warn(
            f"only the first {len(panels)} of {count:,} forecasts are plotted", stacklevel=3
        )

    fonts = _fonts_for("".join(panel.title for panel in panels))
    rows = figure.subplots(len(panels), 2 if panels[0].parts else 1, squeeze=False)
    for panel, axes in zip(panels, rows, strict=True):
        axes[0].set_title(panel.title, loc="left", family=fonts, **_NO_TEX)
        _draw_panel(panel, axes)
    for top in rows[0]:
        top.legend(fontsize="small")
    with atomic_write(path) as file, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure.savefig(file, format=file_format)


def _draw_panel(panel: Panel, axes: Any) -> None:
    axes[0].plot(panel.past, panel.history, color="0.35", label="history")
    axes[0].plot(panel.future, panel.values, ".-", markersize=3, label="forecast")
    if len(panel.quantiles) > 1:
        low, high = min(panel.quantiles), max(panel.quantiles)
        band = panel.quantiles[low], panel.quantiles[high]
        label = f"q{100 * low:g}-q{100 * high:g}"
        axes[0].fill_between(panel.future, *band, alpha=0.25, label=label)
    for part, values in panel.parts.items():
        if part == "level":
            axes[1].set_title(f"added to a level of {values[0]:.4g}", loc="left")
        else:
            axes[1].plot(panel.future, values, label=part)
    for one in axes:
        if isinstance(panel.future, np.ndarray):
            one.set_xlabel("step")
        else:
            formatter = require("matplotlib.dates").ConciseDateFormatter
            one.xaxis.set_major_formatter(formatter(one.xaxis.get_major_locator()))


def _fonts_for(text: str) -> list[str]:
    """The usual font's families, then those of installed fonts that have the letters it lacks."""
    fonts = require("matplotlib.font_manager")
    families = list(fonts.FontProperties().get_family())

    def missing_from(path: str, letters: set[str]) -> set[str]:
        with suppress(OSError, RuntimeError):
            font = fonts.get_font(path)
            return {letter for letter in letters if not font.get_char_index(ord(letter))}
        return letters

    missing = missing_from(
        fonts.findfont(fonts.FontProperties()), {c for c in text if c.isprintable()}
    )
    for entry in _installed(fonts) if missing else ():
        if (left := missing_from(entry.fname, missing)) != missing:
            families, missing = [*families, entry.name], left
        if not missing:
            break
    if missing:
        warnings.warn(
            f"no installed font has {''.join(sorted(missing)[:8])!r}, so the plot shows boxes: "
            "install one, such as Noto Sans (on Debian, fonts-noto-cjk or fonts-noto-core)",
            stacklevel=4,
        )
    return families


def _installed(fonts: Any) -> Iterator[Any]:
    """Matplotlib's list of fonts is cached, and lacks one that was installed since."""
    manager = fonts.fontManager
    for path in set(fonts.findSystemFonts()) - {entry.fname for entry in manager.ttflist}:
        with suppress(OSError, RuntimeError):
            manager.addfont(path)
    for entry in sorted(manager.ttflist, key=lambda entry: ("Sans" not in entry.name, entry.name)):
        is_regular = entry.style == "normal" and entry.weight in (400, "normal", "regular")
        if is_regular and "lastresort" not in entry.name.lower().replace(" ", ""):
            yield entry
