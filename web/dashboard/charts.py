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


def time_ceiling(seconds: Iterable[float | None]) -> float:
    """The same for durations: round in seconds, minutes or hours."""
    most = max([0.01, *(value for value in seconds if value)])
    unit = 3600 if most > 7200 else 60 if most > 120 else 1
    return unit * ceiling([most / unit], 0.01)


def columns(values: Iterable[float | None], top: float) -> str:
    """One path of bars, for a small chart of which a page has many."""
    return "".join(
        f"M{10 * place + 1} 100h8v-{max(100 * value / top, 4):.0f}h-8z" for place, value in enumerate(values) if value
    )
