"""A loop's block diagram, as shapes for templates/diagram.svg.

The blocks stand in one column, so that it reads on a phone and fits a printed page however many
names there are. What comes from outside enters from the left, and feedback returns on the right.
"""

import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from ..models.errors import printable
from ..proofs.alarm.failover import Failover
from ..proofs.kernel.exact import FREE, NOTHING
from ..proofs.kernel.loop import Loop
from ..proofs.wording import network_text
from . import parts
from .parts import Tables, counted

WIDTH = 500
_LEFT, _RIGHT, _SIDE_LEFT, _SIDE_RIGHT, _COMMAND_RAIL = 172, 412, 26, 146, 10
_MIDDLE = (_LEFT + _RIGHT) // 2
_FONT, _LINE, _PADDING, _GAP, _RAIL_GAP = 13, 16, 6, 22, 25
_MOST_LINES = 4
Point = tuple[float, float]


class Line(NamedTuple):
    text: str
    bold: bool = False


class Box(NamedTuple):
    x: float
    y: float
    width: float
    height: float
    lines: list[Line]
    style: str
    """plain, outside, attacked or attacker."""

    @property
    def middle(self) -> float:
        return self.y + self.height / 2

    @property
    def bottom(self) -> float:
        return self.y + self.height


class Arrow(NamedTuple):
    points: list[Point]
    style: str = "plain"
    """plain, attack or alarm."""
    tap: bool = False
    """It branches off another."""

    @property
    def head(self) -> list[Point]:
        (x0, y0), (x, y) = self.points[-2:]
        size = 11 if self.style == "attack" else 8
        dx, dy = size * ((x > x0) - (x < x0)), size * ((y > y0) - (y < y0))
        return [(x, y), (x - dx - dy / 2, y - dy - dx / 2), (x - dx + dy / 2, y - dy + dx / 2)]

    @property
    def shaft(self) -> list[Point]:
        """It ends inside the head, so that a thick one leaves the tip sharp."""
        _, (x1, y1), (x2, y2) = self.head
        return [*self.points[:-1], ((x1 + x2) / 2, (y1 + y2) / 2)]


class Label(NamedTuple):
    x: float
    y: float
    text: str
    upright: bool = False
    """It runs along a rail."""


@dataclass
class Drawing:
    description: str
    boxes: list[Box] = field(default_factory=list)
    arrows: list[Arrow] = field(default_factory=list)
    labels: list[Label] = field(default_factory=list)
    height: float = 2
    width: float = WIDTH
    _last: Box | None = None
    _rails: int = 0

    def block(
        self,
        lines: Sequence[Line],
        signal: str = "",
        *,
        style: str = "plain",
        side: Sequence[Line] = (),
        least: float = 0,
    ) -> Box:
        """The next one down. `signal` enters it from above, and `side` from the left."""
        height, side_height = max(_height(lines), least), _height(side) if side else 0
        if self._last:
            self.height += _GAP + 6 * bool(signal)
        slot, top = max(height, side_height), self.height
        box = _box(_LEFT, _RIGHT, top + (slot - height) / 2, height, lines, style)
        if self._last:
            self.arrows.append(Arrow([(_MIDDLE, self._last.bottom), (_MIDDLE, box.y)]))
            self.labels += [Label(_MIDDLE + 9, box.y - 5, signal)] * bool(signal)
        if side:
            own, arrow = ("attacker", "attack") if style == "attacked" else ("outside", "plain")
            y = top + (slot - side_height) / 2
            self.boxes.append(_box(_SIDE_LEFT, _SIDE_RIGHT, y, side_height, side, own))
            self.arrows.append(Arrow([(_SIDE_RIGHT, box.middle), (_LEFT, box.middle)], arrow))
        self.boxes.append(box)
        self.height, self._last = top + slot, box
        return box

    def feed_back(self, start: Point, to: Box, label: str, style: str = "plain") -> None:
        """Each rail passes outside the one before and enters above it, so that none cross."""
        x, y = _RIGHT + _RAIL_GAP * (self._rails + 1), to.bottom - 9 - 13 * self._rails
        points = [start, (x, start[1]), (x, y), (_RIGHT, y)]
        self.arrows.append(Arrow(points, style, tap=start[0] == _MIDDLE))
        self.labels.append(Label(x - 6, (start[1] + y) / 2, label, upright=True))
        self._rails += 1


def draw(
    loop: Loop, tables: Tables, failover: Failover | None, attacker: bool, covered: bool
) -> Drawing:
    """`attacker` is false for a claim that has none, whatever channels the loop gives away.
    `covered` says that the claim is about the `failover` too."""
    channels = [each._replace(attacked=each.attacked and attacker) for each in parts.channels(loop)]
    held = sum(each.attacked for each in channels)
    drawing = Drawing(f"Block diagram of the loop, with {counted(held, 'attacked channel')}")
    moving = [name for name, ends in zip(loop.outputs, loop.setpoint) if ends != NOTHING]
    controller = drawing.block(
        _titled("Controller", parts.controller_kinds(loop, tables)),
        side=_titled("Set-points", moving, 2) if moving else (),
        least=46,
    )
    command = controller
    limited = [each for each in channels if each.kind == "actuator" and each.limits]
    if limited:
        ranges = [f"{each.name}: {each.limits}" for each in limited]
        command = drawing.block(_titled("Saturation", ranges, 2))
    actuators = [each for each in channels if each.kind == "actuator"]
    again = ["then saturated again"] * any(each.attacked for each in limited)
    _channels(drawing, "Actuator channels", actuators, "command u", again)
    if delay := parts.input_delay(loop):
        drawing.block([Line(f"Dead time: {delay}", True)])
    drawing.block(_plant(loop), side=_outside(loop))
    if delay := parts.output_delay(loop):
        drawing.block([Line(f"Delay: {delay}", True)])
    sensors = [each for each in channels if each.kind == "sensor"]
    noisy = ["with sensor noise"] * (loop.noise.mode != "none")
    readings = _channels(drawing, "Sensor channels", sensors, "", noisy)
    observer = drawing.block(_titled("Observer", ["runs the nominal model"]), "reading y")
    tap, rail = command.bottom + 9, _COMMAND_RAIL
    points: list[Point] = [
        (_MIDDLE, tap),
        (rail, tap),
        (rail, observer.middle),
        (_LEFT, observer.middle),
    ]
    drawing.arrows.append(Arrow(points, tap=True))
    drawing.labels.append(Label(_SIDE_LEFT, observer.middle - 6, "command u, as sent"))
    if loop.compensator:
        drawing.feed_back((_MIDDLE, readings.bottom + 9), controller, "reading y")
    if loop.controller or any(map(any, loop.K)):
        drawing.feed_back((_RIGHT, observer.middle), controller, "estimate of the state")
    drawing.block(_titled("Detectors", _detectors(loop)), "residual r")
    if failover or "recovery" in tables:
        lines = _recovery(loop, failover) if failover else []
        lines += ["NOT covered by a proof here"] * (not covered)
        style = "plain" if covered else "outside"
        recovery = drawing.block(_titled("Recovery", lines), "alarm", style=style)
        drawing.feed_back((_RIGHT, recovery.middle), controller, "takes over", "alarm")
    elif attacker and parts.tests(loop):
        drawing.block([Line("What follows is not covered")], "alarm", style="outside")
    drawing.height += 2
    return drawing


def _channels(
    drawing: Drawing, title: str, channels: Sequence[parts.Channel], signal: str, more: list[str]
) -> Box:
    held = [each for each in channels if each.attacked]
    honest = [each.name for each in channels if not each.attacked]
    lines = [Line(title, True), *map(Line, more)]
    lines += (Line(f"ATTACKED: {name}", True) for name in _few([c.name for c in held], _MOST_LINES))
    lines += (Line(f"honest: {name}") for name in _few(honest, 2 if held else 3))
    lines += [Line("none")] * (not channels)
    if not held:
        return drawing.block(lines, signal)
    side = [Line("ATTACKER", True), Line(f"holds {len(held)} of {len(channels)}")]
    return drawing.block(lines, signal, style="attacked", side=side)


def _plant(loop: Loop) -> list[Line]:
    lines = [f"{counted(len(loop.states), 'state')}, step {parts.figure(loop.dt, 4)} s"]
    if loop.family:
        lines.append(f"ranges on {', '.join(each.name for each in loop.family.parameters)}")
    lines += ["not the observer's"] * bool(loop.plant)
    limited = [each.name for each in loop.safe if each.range != FREE]
    return _titled("Plant", lines + [f"safe set on {', '.join(limited[:20])}"] * bool(limited))


def _outside(loop: Loop) -> list[Line]:
    lines = _titled("Disturbances", loop.disturbances, 2) if loop.disturbances else []
    return lines + [Line("Noise", True)] * (loop.noise.mode != "none")


def _detectors(loop: Loop) -> list[str]:
    tests = parts.tests(loop)
    if len(tests) <= _MOST_LINES:
        return [f"{each.kind} on {each.reads}" for each in tests] or ["none"]
    return [
        f"{kind}: {counted(n, 'test')}" for kind, n in Counter(each.kind for each in tests).items()
    ]


def _recovery(loop: Loop, failover: Failover) -> list[str]:
    names = [loop.outputs[i] for i in failover.sensors]
    names += [loop.inputs[j] for j in failover.actuators]
    network = failover.controller and network_text(failover.controller).partition(" (")[0]
    return [
        f"secures {', '.join(names[:20]) or 'nothing'}",
        f"by {network or 'the same controller'}",
        f"for {counted(failover.length, 'step')}",
    ]


def _titled(title: str, lines: Sequence[str], most: int = _MOST_LINES) -> list[Line]:
    return [Line(title, True), *map(Line, _few(lines, most))]


def _few(lines: Sequence[str], most: int) -> list[str]:
    if len(lines) <= most:
        return list(lines)
    return [*lines[: most - 1], f"+ {len(lines) - most + 1} more"]


def _height(lines: Sequence[Line]) -> float:
    return _LINE * len(lines) + 2 * _PADDING


def _box(
    left: float, right: float, y: float, height: float, lines: Sequence[Line], style: str
) -> Box:
    room = right - left - 2 * _PADDING
    return Box(left, y, right - left, height, [_cut(each, room) for each in lines], style)


def _cut(line: Line, room: float) -> Line:
    """Without its middle if it is too long: tags of one plant differ at the end."""
    text = printable(line.text)
    room /= _FONT * (1.08 if line.bold else 1)
    if sum(map(_width, text)) <= room:
        return Line(text, line.bold)
    start, end = text[:60], text[-5:]
    while start and sum(map(_width, f"{start}…{end}")) > room:
        start = start[:-1]
    return Line(f"{start}…{end}", line.bold)


def _width(letter: str) -> float:
    """In ems, and on the wide side for Arial and its like. The template clips what is wider."""
    if letter in "ijlftrI.,:;'|!()[]/ -":
        return 0.33
    if letter in "mwMW@%…" or unicodedata.east_asian_width(letter) in "WF":
        return 1.0
    return 0.75 if letter.isupper() or not letter.isascii() else 0.57
