"""What the package tells its caller: warnings, progress, and which extra is missing."""

import inspect
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib import import_module
from types import ModuleType


def require(module: str, *, extra: str) -> ModuleType:
    """Import an optional dependency, or say which extra installs it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module}, which comes with quantboot's '{extra}' extra: "
            f'run `pip install ".[{extra}]"` in a clone of quantboot.'
        ) from error


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the caller's own line, however deep in the package the cause is found."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("quantboot."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def progress_bar(show: bool, total: int, unit: str) -> Iterator[Callable[[int], object]]:
    """A function that advances the bar by so many of `unit`, or does nothing without `show`."""
    if not show:
        yield lambda _: None
        return
    with require("tqdm", extra="progress").tqdm(total=total, unit=f" {unit}") as bar:
        yield bar.update
