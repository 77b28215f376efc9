"""A sign of life during work whose share done is unknown."""

import contextlib
import threading
from collections.abc import Iterator

_TICK_SECONDS = 0.5


@contextlib.contextmanager
def clock(title: str, is_shown: bool) -> Iterator[None]:
    """Show the time that has passed, on standard error."""
    from tqdm import tqdm

    is_done = threading.Event()

    def tick() -> None:
        layout = "{desc}: compiling and running, {elapsed}"
        with tqdm(desc=title, bar_format=layout, leave=False, disable=not is_shown) as bar:
            while not is_done.wait(_TICK_SECONDS):
                bar.refresh()

    thread = threading.Thread(target=tick, daemon=True)
    thread.start()
    try:
        yield
    finally:
        is_done.set()
        thread.join()
