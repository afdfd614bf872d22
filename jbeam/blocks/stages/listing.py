"""What one part of the digital chain declares in C: its sizes, constants, state and cost."""

import re
from collections.abc import Iterator
from typing import NamedTuple, Protocol, SupportsInt

import numpy as np
from jaxtyping import ArrayLike, Float

from jbeam.errors import InputError

# The C's inner loops take this many numbers at once.
LANES = 4

Shape = tuple[str, ...]
"""The name of a size for each axis."""


class Destination(NamedTuple):
    """What the C is written for. A unit is "1" where the plant does not know it."""

    precision: str
    sensors: int
    actuators: int
    measurement_unit: str
    command_unit: str
    disturbance_unit: str


class Size(NamedTuple):
    """A whole number that the compiler knows."""

    value: int
    about: str


class Constant(NamedTuple):
    """A real number or array in read-only memory. Its value is not rounded yet."""

    value: np.ndarray
    about: str
    shape: Shape


class StateField(NamedTuple):
    """A number or array that lasts from one sample to the next."""

    about: str
    shape: Shape
    whole: bool


class Work(NamedTuple):
    """The most that one sample takes."""

    multiply_adds: int = 0
    divisions: int = 0
    stack: int = 0
    """The real numbers in the arrays that it keeps on the stack."""


class Declares(Protocol):
    """A part that can fill a listing."""

    def declare(self, c: "Listing") -> None:
        """As `Part.declare`."""


class Listing:
    """What a block's `declare` gets, to list what its C template uses.

    Every name is the block's own: the exporter keeps it apart from those of other blocks. The sizes
    `SENSORS` and `ACTUATORS` are known already. `precision` is "float64" or "float32".

    Example:
        >>> import jbeam
        >>> class Difference(jbeam.AbstractFilter):
        ...     gain: float = 500.0
        ...     c_template = "difference.c.j2"
        ...
        ...     def declare(self, c):
        ...         c.constant("GAIN", self.gain, "The factor on the error's change")
        ...         c.state("previous", "the last error", "SENSORS")
        ...         c.cost(multiply_adds=c.length("SENSORS"))
    """

    def __init__(
        self, name: str, block: Declares, destination: Destination, owner: "Listing | None" = None
    ) -> None:
        self.name = name
        self.block = block
        self.destination = destination
        self.precision = destination.precision
        self.owner = owner
        self.sizes: dict[str, Size] = {}
        self.constants: dict[str, Constant] = {}
        self.fields: dict[str, StateField] = {}
        self.parts: list[Listing] = []
        self.work = Work()
        self.bypassed_because = ""
        self.only_while: int | None = None
        self.shared_model: StateField | None = None
        block.declare(self)

    def size(self, name: str, value: SupportsInt, about: str) -> int:
        """Declare a whole number, which can be the length of an array.

        Args:
            name: A C identifier, by custom in capitals.
            value: The number.
            about: A comment for the C.

        Returns:
            The number, as an `int`.
        """
        self._check_name(name)
        self.sizes[name] = Size(int(value), about)
        return int(value)

    def length(self, name: str) -> int:
        """Look up a size.

        Args:
            name: `SENSORS`, `ACTUATORS`, or a name that `size` was given.

        Returns:
            Its value.
        """
        known = self.visible_sizes()
        if name not in known:
            raise self._fault(f"uses the size {name!r} before it declares it with c.size")
        return known[name]

    def constant(self, name: str, value: ArrayLike, about: str, *shape: str) -> None:
        """Declare a real number or an array of them, which the template can only read.

        Args:
            name: A C identifier, by custom in capitals.
            value: The numbers. A single one fills a whole array.
            about: A comment for the C.
            *shape: For an array, the name of a size for each axis.
        """
        self._check_name(name)
        lengths = self.lengths(shape)
        if np.iscomplexobj(value):
            raise self._fault(f"gives {name} a complex value. Declare its two parts one by one")
        try:
            filled = np.broadcast_to(np.asarray(value, float), lengths)
        except ValueError:
            raise self._fault(
                f"gives {name} a value of shape {np.shape(value)}, but sizes that make {lengths}. "
                "After the comment, name one size for each axis"
            ) from None
        self.constants[name] = Constant(filled, about, shape)

    def state(self, name: str, about: str, *shape: str, whole: bool = False) -> None:
        """Declare a field of the block's memory, `state->name`. It starts as zero.

        Args:
            name: A C identifier.
            about: A comment for the C.
            *shape: For an array, the name of a size for each axis.
            whole: Whether it holds `int32_t`, and not real numbers.
        """
        self._check_name(name)
        self.lengths(shape)
        self.fields[name] = StateField(about, shape, whole)

    def cost(self, multiply_adds: int = 0, divisions: int = 0, stack: int = 0) -> None:
        """Add to the work of a sample, from which `export` estimates the highest sample rate.

        Args:
            multiply_adds: How many the longest step takes.
            divisions: The same for divisions and square roots.
            stack: The real numbers in its local arrays.
        """
        self.work = Work(
            self.work.multiply_adds + int(multiply_adds),
            self.work.divisions + int(divisions),
            self.work.stack + int(stack),
        )

    def bypass(self, reason: str) -> None:
        """Declare `state->bypassed`, which the self-test sets. `step` must then do nothing.

        Args:
            reason: A comment for the self-test.
        """
        self.state("bypassed", "set by the self-test alone", whole=True)
        self.bypassed_because = reason

    def model(self, *shape: str, about: str) -> None:
        """Let the user save a stage's model, with its functions `read_model` and `write_model`.

        Args:
            *shape: The name of a size for each axis.
            about: A comment for the header.
        """
        self.shared_model = StateField(about, shape, whole=False)

    def part(self, name: str, block: Declares, only_while: int | None = None) -> None:
        """List a block inside this one. It may use the sizes that were declared so far.

        This block's template finds that one's memory as `state->name`, and calls its function `f`
        as `f_name`.

        Args:
            name: What the part is to this block. No other part of the chain may have this name.
            block: The part, with a template of its own.
            only_while: The one `Phase` in which it works, if there is one. The work of parts in
                different phases does not add up.
        """
        listing = Listing(name, block, self.destination, owner=self)
        listing.only_while = only_while
        self.parts.append(listing)

    def lengths(self, shape: Shape) -> tuple[int, ...]:
        """Look up the sizes of an array.

        Args:
            shape: The name of a size for each axis.

        Returns:
            The length of each axis.
        """
        lengths = tuple(map(self.length, shape))
        if min(lengths, default=1) < 1:
            raise self._fault(f"declares an empty array of sizes {shape}, which C forbids")
        return lengths

    def visible_sizes(self) -> dict[str, int]:
        """The value of every size that this part may use: its own, its owner's and the chain's."""
        outer = {"SENSORS": self.destination.sensors, "ACTUATORS": self.destination.actuators}
        if self.owner is not None:
            outer = self.owner.visible_sizes()
        return outer | {name: size.value for name, size in self.sizes.items()}

    def with_parts(self) -> Iterator["Listing"]:
        """This listing and all those inside it, each after the ones that it holds."""
        for part in self.parts:
            yield from part.with_parts()
        yield self

    def _check_name(self, name: str) -> None:
        if not isinstance(name, str) or not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]*", name):
            raise self._fault(f"declares {name!r}, which is no C identifier. Rename it")
        if name in {*self.visible_sizes(), *self.constants, *self.fields}:
            raise self._fault(f"declares {name}, which is declared already. Rename it")

    def _fault(self, what: str) -> InputError:
        return InputError(f"{type(self.block).__name__}.declare {what}.")


def in_unit(unit: str) -> str:
    """Name a unit at the end of a comment.

    Args:
        unit: As `Units` gives it.

    Returns:
        Such as ", in m/s", or nothing where the unit is not known.
    """
    return "" if unit.partition("/")[0] == "1" else f", in {unit}"


def in_whole_lanes(length: int) -> int:
    """Round the length of an array up.

    Args:
        length: The numbers that it must hold.

    Returns:
        The next multiple of `LANES` from there on.
    """
    return length + -length % LANES


def significant_taps(
    taps: Float[np.ndarray, "outputs inputs taps"], precision: str
) -> Float[np.ndarray, "outputs inputs fewer"]:
    """Cut off the tail of a pulse response that is too small to change a sum in C.

    Args:
        taps: With the lags along the last axis.
        precision: What the C computes in.

    Returns:
        The first taps, filled with zeros to whole lanes.
    """
    sizes = np.abs(taps)
    tails = np.cumsum(sizes[..., ::-1], axis=-1)[..., ::-1]
    rounding = np.finfo(precision).eps / 4 * sizes.max(axis=-1, keepdims=True)
    longest = int((tails > rounding).sum(axis=-1).max())
    count = in_whole_lanes(max(longest, 1))
    return np.pad(taps, ((0, 0), (0, 0), (0, LANES)))[..., :count]
