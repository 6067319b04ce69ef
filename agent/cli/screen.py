"""Draws text and charts for an 80-column terminal. Colour only repeats what the words say."""

from collections.abc import Sequence
from datetime import datetime, tzinfo
from itertools import pairwise

from rich.console import Console
from rich.text import Text

from agent.common.contract.site import Window
from agent.common.terminal import printable
from forecasting.core.time import DAY_S, HORIZON_STEPS, STEP_S

WIDTH = 80
MARGIN, COLUMNS = 14, 64  # of a chart
BLOCKS = "▁▂▃▄▅▆▇█"
CUT = " ..."
BAND = "░"
COLOURS = {"reduce": "cyan", "increase": "magenta"}
TO_ASCII = str.maketrans(BLOCKS + BAND + "²", "_.-:=+*#'2", "°")

Part = str | tuple[str, str]  # text, or text and style


class Screen:
    def __init__(self) -> None:
        self._console = Console(highlight=False)
        self._console.width = min(max(self._console.width, 40), WIDTH)

    @property
    def width(self) -> int:
        return self._console.width

    def clear(self) -> None:
        self._console.clear()

    def heading(self, title: str) -> None:
        self.line()
        self.line((title, "bold"))

    def line(self, *parts: Part, indent: int = 0, crop: bool = False) -> None:
        """Print a line. A long one wraps and keeps its indent, or with `crop` is cut short."""
        for row in self._rows(parts, indent, crop=crop):
            self._console.print(Text(" " * indent * bool(row)) + row, soft_wrap=True)

    def height(self, *parts: Part, indent: int = 0) -> int:
        """Return how many rows `line` would print."""
        return len(self._rows(parts, indent, crop=False))

    def _rows(self, parts: Sequence[Part], indent: int, *, crop: bool) -> list[Text]:
        styled = [(part, "") if isinstance(part, str) else part for part in parts]
        text = Text.assemble(*((self._safe(words), style) for words, style in styled))
        room = max(self.width - indent, len(CUT) + 1)
        if crop and text.cell_len > room:
            text.truncate(room - len(CUT), overflow="crop")
            text = text[: text.plain.rfind(", ")] if ", " in text.plain else text
            text.append(CUT)
        rows = list(text.wrap(self._console, room, overflow="fold"))
        for row in rows:
            row.rstrip()
        return rows

    def _safe(self, text: str) -> str:
        text = printable(text)
        if self._console.encoding.startswith("utf"):
            return text
        return text.translate(TO_ASCII).encode("ascii", "replace").decode()


def coarser(values: Sequence[float], columns: int) -> list[float]:
    """Return a mean for each column. Values repeat if there are fewer of them than columns."""
    edges = [column * len(values) // columns for column in range(columns + 1)]
    parts = [values[low : max(high, low + 1)] for low, high in pairwise(edges)]
    return [sum(part) / len(part) for part in parts]


def sparkline(values: Sequence[float]) -> str:
    low = min(0.0, *values)
    span = max(values) - low or 1.0
    return "".join(BLOCKS[round((value - low) / span * (len(BLOCKS) - 1))] for value in values)


def _chart(mean: Sequence[float], upper: Sequence[float], height: int) -> list[tuple[float, str]]:
    """Return rows of bars under a shaded band, from the top, each with its upper edge's value."""
    low = min(0.0, *mean)
    row_size = (max(*mean, *upper) - low or 1.0) / height

    def cell(value: float, band: float, row: int) -> str:
        eighths = round(((value - low) / row_size - row) * len(BLOCKS))
        if eighths > 0 or row == 0:
            return BLOCKS[min(max(eighths, 1), len(BLOCKS)) - 1]
        return BAND if (band - low) / row_size - row >= 0.5 else " "

    def line(row: int) -> str:
        return "".join(cell(m, u, row) for m, u in zip(mean, upper, strict=True))

    return [(low + (row + 1) * row_size, line(row)) for row in reversed(range(height))]


def show_chart(
    screen: Screen,
    mean: Sequence[float],
    upper: Sequence[float],
    unit: str,
    start: datetime,
    height: int,
    span_s: int = HORIZON_STEPS * STEP_S,
) -> None:
    """Draw the means as bars and `upper` as shading, with times in the zone of `start`."""
    for top, row in _chart(coarser(mean, COLUMNS), coarser(upper, COLUMNS), height):
        label = f"{top:.3g} {unit}" if top < 1000 else f"{top:.0f} {unit}"
        screen.line((f"{label} ".rjust(MARGIN), "dim"), (row, "cyan"))
    screen.line((time_axis(start, COLUMNS, span_s), "dim"), indent=MARGIN)


def time_axis(start: datetime, columns: int, span_s: int = HORIZON_STEPS * STEP_S) -> str:
    """Return marks for midnight and noon, or for days or months, in the zone of `start`."""
    axis, before, days = "", None, span_s / DAY_S
    for column in range(columns):
        ahead_s = (column + 0.5) / columns * span_s
        local = datetime.fromtimestamp(start.timestamp() + ahead_s, start.tzinfo)
        if days <= 4:
            mark = "|12" if local.hour >= 12 else f"|{local:%a}"
        else:
            mark = f"|{local.day} {local:%b} " if days <= 62 else f"|{local:%b} "
        if before not in (None, mark) and len(axis) <= column <= columns - len(mark) * (days > 4):
            axis = axis.ljust(column) + mark
        before = mark
    return axis[:columns]


def window_parts(window: Window, zone: tzinfo) -> list[Part]:
    start, end = window.start.astimezone(zone), window.end.astimezone(zone)
    return [
        (f"{window.direction:9}", COLOURS[window.direction]),
        f"{start:%a %H:%M} to {end:%a %H:%M}",
        f"  {window.power_kw:5.2f} kW {window.shift_kwh:5.1f} kWh",
        "" if window.firm_kw is None else f" {window.firm_kw:5.2f} kW firm",
    ]
