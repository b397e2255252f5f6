"""The geometry of the charts. Templates draw it as SVG, on a canvas 100 units high."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple


class Block(NamedTuple):
    layer: int
    y: float
    height: float


def ceiling(values: Iterable[float | None], least: float = 1) -> float:
    """A round number at or above every value, for the top of an axis."""
    most = max([least, *(value for value in values if value)])
    magnitude = 10.0 ** math.floor(math.log10(most))
    return next(step * magnitude for step in (1, 1.2, 1.5, 2, 3, 4, 6, 8, 10) if step * magnitude >= most)


def stack(values: Sequence[float | None], top: float) -> list[Block]:
    """One bar, from the bottom up. A value above zero is never too thin to see."""
    blocks, y = [], 100.0
    for layer, value in enumerate(values):
        if value:
            height = max(100 * value / top, 2)
            y -= height
            blocks.append(Block(layer, round(y, 2), round(height, 2)))
    return blocks
