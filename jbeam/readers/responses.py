"""Frequency responses from channels: complex, real and imaginary parts, or gain and phase."""

import re
from typing import NamedTuple

import numpy as np

from jbeam import limits
from jbeam.errors import InputError, listing, warn
from jbeam.readers.channels import Channel, Choice, select
from jbeam.readers.spelling import parse_title
from jbeam.readers.units import conversion, parse_unit
from jbeam.readers.variables import own_name

_FREQUENCY = re.compile(r"f|freq\w*( vector| axis)?|(angular )frequency|w|omega|ω|hz")
_ANGULAR = re.compile(r"w|omega|ω|angular .*")
# One word of a channel's title, or its unit, says which part of a response it holds.
_PARTS = {
    "real": r"re|real\w*",
    "imaginary": r"im|imag\w*",
    "phase": r"phase\w*|angle|arg|ph[ia]?|deg|degrees",
    "gain": r"gain|mag\w*|amp\w*|abs|modulus|db",
    "other": r"coh\w*|index|line",
}
# Two measurements of one path differ by less than this share of their size.
_REPEATABLE = 0.5
# One output with more references than this is taken for a roving hammer.
_MOST_ACTUATORS = 4
# A gain in decibels is capped here, so that neither it nor its square overflows.
_MOST_DB = 3000
_REMEDY = (
    "For a time record, give --input and --output. A frequency response needs complex numbers, or "
    'columns titled "real" and "imag", or "gain" or "gain (dB)" and "phase (deg)" or "phase (rad)".'
)


class _Path(NamedTuple):
    """The response from one input to one output, and the channel that describes it."""

    channel: Channel
    values: np.ndarray


class Responses(NamedTuple):
    """`values` are (lines, outputs, inputs), at rising frequencies in hertz."""

    frequency: np.ndarray
    values: np.ndarray
    outputs: list[tuple[str, str]]
    """The name and the unit of each."""
    input_units: list[str]


def read_responses(
    channels: list[Channel], wanted: Choice | None, step: float | None, source: str
) -> Responses:
    """Join channels into frequency responses that share their lines.

    Args:
        channels: All that the record has.
        wanted: The user's choice among them, or None for all.
        step: The spacing in hertz of lines that start at 0, for a file without frequencies.
        source: What messages call the record.
    """
    axis = next(filter(_is_frequency, channels), None)
    if axis is None and len(channels) > 1 and not channels[0].is_named and _rises(channels[0]):
        axis = channels[0]
    if wanted is not None:
        channels = select(channels, wanted, f"{source}: --output")
    channels = [
        channel._replace(load=channel.load_with_gaps)
        for channel in channels
        if not (_is_frequency(channel) or channel.is_time or channel is axis)
    ]
    found = _joined(channels, source)
    if not found:
        titles = f"the columns {listing([c.name for c in channels])}" if channels else "the columns"
        raise InputError(f"{source}: {titles} hold no frequency response. {_REMEDY}")
    frequency = _shared_frequencies(found, axis, step, source)
    frequency, rows = np.unique(frequency, return_index=True)
    paths = _laid_out(_averaged(_in_common_units(found), source), source)
    values = np.array([[path.values[rows] for path in row] for row in paths]).transpose(2, 0, 1)
    # An analyser divides by nothing at 0 Hz, and wherever else it played nothing.
    is_known = np.isfinite(values).all(axis=(1, 2))
    if (skipped := frequency[~is_known & (frequency > 0)]).size:
        warn(f"{source}: {len(skipped)} line(s) have no value, the first at {skipped[0]:g} Hz.")
    if not is_known.any():
        raise InputError(f"{source}: no line has a value. Measure again.")
    heads = [row[0].channel for row in paths]
    names = [head.points[0] if head.points and len(paths[0]) > 1 else head.name for head in heads]
    outputs = [(name, _units(head)[0]) for name, head in zip(names, heads, strict=True)]
    input_units = [_units(channel)[1] for channel, _ in paths[0]]
    return Responses(frequency[is_known], values[is_known], outputs, input_units)


def _shared_frequencies(
    found: list[_Path], axis: Channel | None, step: float | None, source: str
) -> np.ndarray:
    """The lines in hertz, which all paths must have. `axis` serves those that lack their own."""
    lines = len(found[0].values)
    axis = _own_axis(found[0].channel) or axis
    frequency = _hertz(axis, step, lines, source)
    for channel, values in found:
        if len(values) != len(frequency) or not np.allclose(
            _hertz(_own_axis(channel) or axis, step, lines, source), frequency
        ):
            raise InputError(
                f"{source}: {channel.name} has other frequencies than the {len(frequency):,} of "
                "the first column. Choose responses that share them, with --output."
            )
    return frequency


def _own_axis(channel: Channel) -> Channel | None:
    return channel.axis if channel.axis and _is_frequency(channel.axis) else None


def _units(channel: Channel) -> tuple[str, str]:
    """The units of the output and of the input, if the file gives both."""
    above, _, below = channel.unit.removeprefix("(").removesuffix(")").partition(")/(")
    return (above, below) if below else ("", "")


def _in_common_units(found: list[_Path]) -> list[_Path]:
    """Each response in the units of the first that measures the same quantities."""
    usual: dict[str, tuple[str, float]] = {}
    converted = []
    for channel, values in found:
        units = list(_units(channel))
        # The output's unit multiplies a response, and the input's divides it.
        for end, power in enumerate((1, -1)):
            if (own := parse_unit(units[end])) and np.isfinite(own.factor):
                units[end], factor = usual.setdefault(f"{end} {own.si}", (units[end], own.factor))
                values = values * (own.factor / factor) ** power
        unit = "({})/({})".format(*units) if all(units) else channel.unit
        converted.append(_Path(channel._replace(unit=unit), values))
    return converted


def _averaged(found: list[_Path], source: str) -> list[_Path]:
    """One response for each path that was measured several times, with alike results."""
    # A file that gives every function the same points says nothing by them.
    points_say_nothing = len({path.channel.points for path in found}) == 1
    # A path that repeats no other is kept under its own index.
    repeats: dict[object, list[_Path]] = {}
    for index, path in enumerate(found):
        channel = path.channel
        is_placed = channel.points and not channel.group
        key = (channel.points, channel.unit) if is_placed else index
        first = repeats.get(key, [path])[0].values
        difference = np.nansum(abs(path.values - first) ** 2)
        is_alike = difference <= _REPEATABLE**2 * np.nansum(abs(first) ** 2)
        is_repeat = is_alike and (not points_say_nothing or channel.name == found[0].channel.name)
        repeats.setdefault(key if is_repeat else index, []).append(path)
    if names := [paths[0].channel.name for paths in repeats.values() if len(paths) > 1]:
        warn(f"{source}: the repeated measurements of {listing(names)} are averaged.")
    return [
        _Path(paths[0].channel, np.mean([path.values for path in paths], axis=0))
        for paths in repeats.values()
    ]


def _words(channel: Channel) -> str:
    name = own_name(channel.name) if channel.group else channel.name
    return parse_title(name).words


def _is_frequency(channel: Channel) -> bool:
    return bool(_FREQUENCY.fullmatch(_words(channel))) or channel.unit in ("Hz", "kHz")


def _rises(channel: Channel) -> bool:
    values = channel.load()
    return not np.iscomplexobj(values) and bool((np.diff(values) > 0).all())


def _hertz(axis: Channel | None, step: float | None, lines: int, source: str) -> np.ndarray:
    if step is not None and not (axis and axis.is_named):
        return step * np.arange(lines)
    if axis is None:
        raise InputError(
            f"{source}: the frequencies are missing. Add a column titled frequency (Hz), or give "
            "--frequency-step HZ for lines that start at 0 Hz."
        )
    unit = axis.unit or ("rad/s" if _ANGULAR.fullmatch(_words(axis)) else "Hz")
    factor = 1 / (2 * np.pi) if unit == "rad/s" else conversion(unit, "Hz", axis.place(0))
    return axis.load().real * factor


def _part(channel: Channel) -> str:
    """The key of `_PARTS` that a channel's title or unit names, or "" if they name none."""
    words = [*_words(channel).split(), channel.unit.lower()]
    named = (part for part, title in _PARTS.items() if any(re.fullmatch(title, w) for w in words))
    return next(named, "")


def _joined(channels: list[Channel], source: str) -> list[_Path]:
    """The complex channels, or else those that pair up as the two parts of a response."""
    whole = [one for one in channels if _part(one) != "other" and np.iscomplexobj(one.load())]
    if whole:
        return [_Path(channel, channel.load()) for channel in whole]
    parts: dict[str, list[Channel]] = {part: [] for part in ("", *_PARTS)}
    for channel in channels:
        parts[_part(channel)].append(channel)
    for first, second, join in (("real", "imaginary", _cartesian), ("gain", "phase", _polar)):
        if parts[first] and len(parts[first]) == len(parts[second]):
            paths = []
            for one, other in zip(parts[first], parts[second], strict=True):
                if len(one.load()) != len(other.load()):
                    raise InputError(f"{source}: {one.name} and {other.name} differ in length.")
                paths.append(_Path(one, join(one, other)))
            return paths
    untitled = parts[""]
    is_bare_pair = len(untitled) == 2 and not any(channel.is_named for channel in untitled)
    if is_bare_pair and _look_cartesian(untitled[0].load(), untitled[1].load()):
        warn(f"{source}: its two columns have no titles, and are read as real and imaginary.")
        return [_Path(untitled[0], _cartesian(*untitled))]
    return []


def _look_cartesian(real: np.ndarray, imaginary: np.ndarray) -> bool:
    """Whether two columns are like real and imaginary parts, and unlike a gain and a phase.

    The first then changes its sign, both are of one size, and the second ends at no turn or half.
    """
    top = np.nanmax(np.abs(imaginary))
    is_phase = np.isclose(top, [np.pi, 2 * np.pi, 180, 360], rtol=0.1).any()
    low, high = np.nanmin(real), np.nanmax(real)
    return bool(low < 0 < high and 0.2 < top / max(-low, high) < 5 and not is_phase)


def _cartesian(real: Channel, imaginary: Channel) -> np.ndarray:
    return real.load() + 1j * imaginary.load()


def _polar(gain: Channel, phase: Channel) -> np.ndarray:
    """A response from its gain and phase. Where the titles give no units, the values show them."""
    size, angle = gain.load(), phase.load()
    if "db" in f"{_words(gain)} {gain.unit.lower()}".split() or (size < 0).any():
        size = 10 ** (np.minimum(size, _MOST_DB) / 20)
    title = f"{phase.name} {phase.unit}".lower()
    top = np.nan_to_num(np.abs(angle)).max()
    in_degrees = bool(re.search("deg|°", title))
    if not in_degrees and "rad" not in title:
        in_degrees = top > 2.02 * np.pi
        if in_degrees and top < 90:
            raise InputError(
                f"{phase.place(0)}: the phase may be in degrees or in radians. Title it "
                '"phase (deg)" or "phase (rad)".'
            )
    return size * np.exp(1j * (np.radians(angle) if in_degrees else angle))


def _laid_out(found: list[_Path], source: str) -> list[list[_Path]]:
    """A row for each output. Each response is one, unless the file tells of several inputs."""
    by_points = {path.channel.points: path for path in found if path.channel.points}
    outputs = list(dict.fromkeys(output for output, _ in by_points))
    inputs = list(dict.fromkeys(reference for _, reference in by_points))
    is_roving = len(outputs) == 1 and len(inputs) > _MOST_ACTUATORS and not found[0].channel.group
    if is_roving:
        warn(
            f"{source}: its {len(inputs)} references are taken for a roving hammer. By reciprocity "
            "they are the sensors, and the response point is the actuator."
        )
    if len(inputs) <= 1 or is_roving or not all(channel.points for channel, _ in found):
        paths = [[path] for path in found]
    elif len(found) == len(by_points) == len(outputs) * len(inputs):
        paths = [[by_points[row, column] for column in inputs] for row in outputs]
    else:
        raise InputError(
            f"{source}: not every response point ({listing(outputs)}) has just one function for "
            f"every reference ({listing(inputs)}). Choose a full set with --output."
        )
    if max(len(paths), len(paths[0])) > limits.MAX_CHANNELS:
        raise InputError(
            f"{source}: there are {len(found)} responses, past the limit of "
            f"{limits.MAX_CHANNELS} outputs or inputs. Choose among them with --output."
        )
    return paths
