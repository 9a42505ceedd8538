"""Shows how far a run has come, on standard error."""

import contextlib
import importlib.util
import sys
from collections.abc import Callable, Iterator

Show = Callable[[int, str, str], None]  # The steps that are done, the present one, and its stage.


@contextlib.contextmanager
def progress_bar(total: int, shown: bool) -> Iterator[Show]:
    """tqdm's bar in a terminal or a notebook. In a log, or without tqdm, a line a step."""
    is_watched = sys.stderr.isatty() or "ipykernel" in sys.modules
    if not (shown and is_watched and importlib.util.find_spec("tqdm")):
        said = set()

        def say(done: int, name: str, stage: str) -> None:
            if shown and done not in said:
                said.add(done)
                print(f"[{done + 1}/{total}] {name}", file=sys.stderr, flush=True)

        yield say
        return
    from tqdm import tqdm

    layout = "{percentage:3.0f}% |{bar:25}| {n}/{total} [{elapsed}<{remaining}] {desc}"
    with tqdm(total=total, leave=False, bar_format=layout, smoothing=0) as bar:

        def draw(done: int, name: str, stage: str) -> None:
            bar.update(done - bar.n)
            bar.set_description_str(f"{name}: {stage}")

        yield draw
