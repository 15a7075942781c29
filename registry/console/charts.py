"""The geometry of charts, in percentages, so that they fit any width and need no script."""

import math
from collections.abc import Sequence
from typing import NamedTuple

# A count of one must not vanish beside a count of thousands.
_LEAST_PERCENT = 1.2


class Series(NamedTuple):
    name: str
    values: Sequence[int]
    tone: str = "accent"

    @property
    def total(self) -> int:
        return sum(self.values)


class Bar(NamedTuple):
    x: str
    y: str
    width: str
    height: str
    tone: str
    title: str


class Columns(NamedTuple):
    title: str
    series: Sequence[Series]
    bars: list[Bar]
    ticks: tuple[int, int, int]
    axis: list[str]
    rows: list[tuple[str, tuple[int, ...]]]


class Share(NamedTuple):
    label: str
    amount: int
    tone: str = "accent"
    url: str = ""
    width: str = ""


def columns(title: str, labels: Sequence[str], *series: Series) -> Columns:
    """Stacked columns, for console/includes/columns.html."""
    rows = list(zip(labels, zip(*(one.values for one in series), strict=True), strict=True))
    half = _round_up(max((sum(values) for _, values in rows), default=0) / 2)
    bars = []
    for place, (label, values) in enumerate(rows):
        step, top = 100 / len(rows), 100.0
        for one, value in zip(series, values, strict=True):
            if value:
                height = max(50 * value / half, _LEAST_PERCENT)
                top -= height
                x, y, width, tall = map(_percent, ((place + 0.14) * step, top, step * 0.72, height))
                bars.append(Bar(x, y, width, tall, one.tone, f"{label}. {one.name}: {value:,}"))
    marked = sorted({0, len(labels) // 2, len(labels) - 1}) if labels else []
    return Columns(title, series, bars, (2 * half, half, 0), [labels[at] for at in marked], rows)


def shares(*parts: Share) -> list[Share]:
    """Bars that are parts of one whole, for console/includes/shares.html."""
    whole = sum(part.amount for part in parts)
    return [
        part._replace(
            width=_percent(part.amount and max(100 * part.amount / whole, _LEAST_PERCENT))
        )
        for part in parts
    ]


def _round_up(value: float) -> int:
    unit: int = 10 ** math.floor(math.log10(max(value, 1)))
    return next(step * unit for step in (1, 2, 3, 4, 5, 6, 8, 10) if step * unit >= value)


def _percent(value: float) -> str:
    return f"{value:.2f}%"
