"""A drawing of a beam with its supports and transducers, above its mode shapes."""

from typing import NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from jbeam.plots.style import BLACK, BLUE, GREEN, GREY, ORANGE, RED, new_figure, styled

# This is half of the beam's drawn thickness, in a panel that reaches from −1 to 1.
_HALF = 0.08
# Each role has a colour, a marker, and a height for that marker.
_LOOKS = {
    "actuator": (BLUE, "^", -0.8),
    "sensor": (GREEN, "s", 0.55),
    "disturbance": (RED, "v", 0.85),
    "judged point": (BLACK, "x", 0.0),
    "mass": (ORANGE, "o", 0.0),
    "spring": (ORANGE, "D", -0.5),
}


class _Part(NamedTuple):
    """Something on the beam. Only a patch has a span. Both numbers are in metres."""

    role: str
    middle: float
    span: float


@styled()
def beam_figure(data: xr.Dataset) -> Figure:
    """Draw the beam above its mode shapes.

    That shows a part that sits on a mode's node, and so can neither move that mode nor see it.
    """
    shapes = data["mode_shape"]
    count = shapes.sizes["drawn_mode"]
    figure, (top, *rows) = new_figure(
        1 + count, 1, (7.0, 2.3 + 0.65 * count), sharex=True, height_ratios=[2.4] + [1] * count
    )
    columns = (data[name].values for name in ("part_role", "part_position", "part_length"))
    parts = [_Part(*row) for row in zip(*columns, strict=True)]
    _beam(top, shapes, parts)
    for axes, shape, hertz in zip(rows, shapes.T, data["natural_frequency"].values, strict=False):
        _mode(axes, shape, hertz, parts)
        axes.tick_params(bottom=axes is rows[-1])
    rows[-1].set_xlabel("Position from the root (m)")
    handles, names = top.get_legend_handles_labels()
    legend = dict(zip(names, handles, strict=True))
    figure.legend(legend.values(), legend, loc="outside lower center", ncols=len(legend))
    return figure


def _beam(axes: Axes, shapes: xr.DataArray, parts: list[_Part]) -> None:
    length = shapes["position"].values[-1]
    supports = shapes.attrs["supports"]
    # A disturbance that has no place on the beam shakes its supports.
    shakes_base = all(part.role != "disturbance" for part in parts)
    axes.add_patch(Rectangle((0, -_HALF), length, 2 * _HALF, color=GREY))
    for end, kind, outwards in zip((0, length), supports.split("-"), (-1, 1), strict=True):
        _support(axes, kind, end, outwards * 0.03 * length)
        if kind != "free" and shakes_base:
            arrow = end + outwards * 0.055 * length
            axes.plot([arrow, arrow], [-0.35, 0.35], color=RED)
            axes.plot([arrow], [-0.35], "v", color=RED)
            axes.plot([arrow], [0.35], "^", color=RED, label="Base acceleration")
    for part in parts:
        _part(axes, part, int(shapes.attrs["patch_faces"]))
    axes.set(xlim=(-0.08 * length, 1.08 * length), ylim=(-1, 1))
    axes.set_title(f"A {supports} beam, and its lowest mode shapes. The thickness is not to scale.")
    axes.set_axis_off()


def _mode(axes: Axes, shape: xr.DataArray, hertz: float, parts: list[_Part]) -> None:
    position = shape["position"].values
    scaled = shape.values / np.abs(shape.values).max()
    axes.plot([0, position[-1]], [0, 0], color=GREY, linewidth=0.7)
    axes.plot(position, scaled, color=BLACK)
    for role, middle, span in parts:
        colour, marker, _ = _LOOKS[role]
        if span:
            axes.axvspan(middle - span / 2, middle + span / 2, color=colour, alpha=0.18, lw=0)
        elif role in ("actuator", "sensor", "disturbance"):
            axes.plot(middle, np.interp(middle, position, scaled), marker, color=colour, ms=5)
    axes.set(ylim=(-1.3, 1.3), yticks=[])
    name = f"Mode {shape['drawn_mode'].item()}\n{hertz:.4g} Hz"
    axes.set_ylabel(name, rotation=0, ha="right", va="center")
    axes.spines[["left", "bottom"]].set_visible(False)


def _support(axes: Axes, kind: str, end: float, width: float) -> None:
    if kind == "clamped":
        axes.add_patch(Rectangle((end, -0.6), width, 1.2, fill=False, hatch="////"))
    elif kind == "pinned":
        corners = end + width * np.array([0, -0.6, 0.6])
        axes.fill(corners, [-_HALF, -0.5, -0.5], fill=False, hatch="////")


def _part(axes: Axes, part: _Part, faces: int) -> None:
    """Draw a part on the beam. A patch is bonded to one of its `faces`, or to both."""
    role, middle, span = part
    colour, marker, height = _LOOKS[role]
    name = role.capitalize()
    if span:
        for side in np.sign([height, -height][:faces]):
            corner = (middle - span / 2, side * _HALF)
            thickness = side * 1.5 * _HALF
            axes.add_patch(Rectangle(corner, span, thickness, color=colour, label=f"{name} patch"))
        return
    # A force is an arrow whose head touches the beam. Any other part sits at the end of its stalk.
    head = np.sign(height) * 2.2 * _HALF if marker in "^v" else height
    if height:
        axes.plot([middle] * 2, [np.sign(height) * _HALF, height], color=colour)
    size, layer = (13, 2.5) if role == "mass" else (7, 3)
    axes.plot(middle, head, marker, color=colour, markersize=size, zorder=layer, label=name)
