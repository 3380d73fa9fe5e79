"""What the studies share: progress bars, tables, plots and the meaning of a hit."""

import io
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from PIL import Image
from tqdm import tqdm

METHODS = ("binomial", "poisson", "multinomial")


def progress(steps: Iterable, label: str) -> Iterable:
    return tqdm(list(steps), desc=label, leave=False)


def covers(result, truth) -> np.ndarray:
    low, high = result.confidence_interval
    return (low <= truth) & (truth <= high)


def percent(share: float) -> str:
    return f"{100 * share:.1f}"


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    print("| " + " | ".join(header) + " |")
    print("|" + "---|" * len(header))
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |")
    print(flush=True)


def save(figure: Figure, path: Path) -> None:
    """Write a palette PNG, which is about a third of the size of a full-colour one."""
    buffer = io.BytesIO()
    figure.savefig(buffer, dpi=100, format="png")
    image = Image.open(buffer).convert("RGB")
    image.quantize(128, method=Image.Quantize.FASTOCTREE).save(path, optimize=True)
    print(f"Wrote {path}\n")
