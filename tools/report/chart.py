"""Charts as inline SVG.

Labels and dots are placed in percent, and lines are drawn in a box that stretches, so a chart fills
any width while its text keeps its size.
"""

from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby
from xml.etree.ElementTree import Element

from apcd.tools.report.axes import Axis
from apcd.tools.report.markup import element

Series = Sequence[float | None]
"""A value for each of the equal bins into which the x axis is cut. None leaves a gap."""


class Chart:
    """``style`` is a CSS class throughout."""

    def __init__(self, title: str, x: Axis, y: Axis) -> None:
        self._title, self._x, self._y = title, x, y
        self._shapes = _stretching_box()
        self._plot = element("svg", *_x_grid(x, labelled=True), class_="plot", role="img", aria_label=title)
        for value, label in y.ticks:
            at = f"{self._from_top(value)}%"
            self._plot.append(element("line", x1=0, x2="100%", y1=at, y2=at, class_="grid"))
            self._plot.append(element("text", label, x=-8, y=at, class_="y"))
        self._plot.append(self._shapes)

    def steps(self, series: Series, style: str) -> None:
        runs = ("M" + self._staircase(series, bins) for bins in _unbroken(series))
        self._shapes.append(element("path", d="".join(runs), class_=f"line {style}"))

    def band(self, lows: Series, highs: Series, style: str) -> None:
        runs = (
            f"M{self._staircase(highs, bins)}L{self._staircase(lows, bins[::-1], backwards=True)}Z"
            for bins in _unbroken(lows)
        )
        self._shapes.append(element("path", d="".join(runs), class_=f"band {style}"))

    def curve(self, points: Iterable[tuple[float, float]], style: str) -> None:
        corners = "L".join(f"{self._x.percent(x):.2f} {self._from_top(y)}" for x, y in points)
        self._shapes.append(element("path", d=f"M{corners}", class_=f"line {style}"))

    def dot(self, x: float, y: float, tip: str, style: str) -> None:
        across, down = f"{self._x.percent(x):.2f}%", f"{self._from_top(y)}%"
        self._plot.append(element("circle", element("title", tip), cx=across, cy=down, r=4, class_=style))

    def level(self, y: float, label: str) -> None:
        at = f"{self._from_top(y)}%"
        self._plot.append(element("line", x1=0, x2="100%", y1=at, y2=at, class_="level"))
        self._plot.append(element("text", label, x="100%", y=at, dx=6, class_="level"))

    def figure(self, kind: str) -> Element:
        return element("figure", element("figcaption", self._title), self._plot, class_=kind)

    def _from_top(self, y: float) -> str:
        return f"{round(100 - self._y.percent(y), 1):g}"

    def _staircase(self, series: Series, bins: list[int], *, backwards: bool = False) -> str:
        width = 100 / len(series)
        treads = []
        for height, level in groupby(bins, key=lambda index: self._from_top(series[index] or 0.0)):
            *_, last = level
            treads.append(f"{height}H{(last + (not backwards)) * width:.2f}")
        return f"{(bins[0] + backwards) * width:.2f} " + "V".join(treads)


class Lanes:
    """Rows that show when something happened, or for how much of each bin it lasted."""

    def __init__(self, title: str, x: Axis) -> None:
        self._title, self._x = title, x
        self._rows: list[Element] = []

    def events(self, label: str, times: Iterable[tuple[float, str]], style: str) -> None:
        places = ((f"{self._x.percent(ts):.2f}%", tip) for ts, tip in times)
        marks = (element("line", element("title", tip), x1=at, x2=at, y1=0, y2="100%") for at, tip in places)
        self._add(label, element("g", *marks, class_="events"), style)

    def fractions(self, label: str, series: Sequence[float], style: str) -> None:
        box, width, index = _stretching_box(), 100 / len(series), 0
        # Even a moment must show.
        for shade, run in groupby(round(0.3 + 0.7 * part, 1) if part > 1e-9 else 0 for part in series):
            count = len(list(run))
            if shade:
                left, size = f"{index * width:.2f}", f"{count * width:.2f}"
                box.append(element("rect", x=left, width=size, height=100, opacity=shade))
            index += count
        self._add(label, box, style)

    def spans(self, label: Element | None, parts: Iterable[tuple[float, float, str, str]]) -> None:
        """Each has a start, an end, a tip and a style."""
        lane = element("svg", role="img", aria_label="over time")
        for start, end, tip, style in parts:
            left, right = self._x.percent(start), self._x.percent(end)
            place = {"x": f"{left:.2f}%", "width": f"{max(right - left, 0.01):.2f}%", "height": "100%"}
            lane.append(element("rect", element("title", tip), class_=style, **place))
        self._rows.append(element("div", label, lane, class_="lane"))

    def figure(self, kind: str) -> Element:
        scale = element("svg", *_x_grid(self._x, labelled=True), class_="scale")
        return element("figure", element("figcaption", self._title), *self._rows, scale, class_=kind)

    def _add(self, label: str, marks: Element, style: str) -> None:
        lane = element("svg", *_x_grid(self._x, labelled=False), marks, role="img", aria_label=label)
        self._rows.append(element("div", element("span", label, title=label), lane, class_=f"lane {style}"))


def _stretching_box() -> Element:
    return element("svg", viewBox="0 0 100 100", preserveAspectRatio="none")


def _x_grid(x: Axis, *, labelled: bool) -> Iterator[Element]:
    for number, (value, label) in enumerate(x.ticks):
        at = f"{x.percent(value):.2f}%"
        yield element("line", x1=at, x2=at, y1=0, y2="100%", class_="grid")
        if labelled:
            # A narrow screen has room for every third label.
            yield element("text", label, x=at, y="100%", dy=16, class_="x minor" if number % 3 else "x")


def _unbroken(series: Series) -> Iterator[list[int]]:
    runs = groupby(range(len(series)), key=lambda index: series[index] is not None)
    return (list(bins) for is_present, bins in runs if is_present)
