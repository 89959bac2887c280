"""A progress bar, on a terminal only."""

import contextlib
import sys
from collections.abc import Callable, Iterator


@contextlib.contextmanager
def progress(total: float, unit: str) -> Iterator[Callable[[float], object]]:
    if not sys.stderr.isatty():
        yield lambda _: None
        return
    from tqdm import tqdm

    layout = "{percentage:3.0f}%|{bar}| {n:.1f} of {total:.1f} " if unit == "h" else "{bar}| {n} of {total} "
    with tqdm(total=total, bar_format=layout + unit + " [{elapsed}<{remaining}]", leave=False) as bar:
        yield lambda done: bar.update(min(done, total - bar.n))
