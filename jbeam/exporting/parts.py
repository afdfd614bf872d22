"""Writes one block of the chain as C, with names that are its own.

A template is plain C that knows nothing of the other blocks. So each name that it declares or
defines gets the block's name: the constant `GAIN` of the filter becomes `FILTER_GAIN`, and its
function `step` becomes `step_filter`. The block's name goes last in those, because the public
identifiers end in `_step`, `_state` and the like, and may begin with anything.
"""

import re
from pathlib import Path
from typing import NamedTuple

import jinja2
import numpy as np

from jbeam import blocks, limits
from jbeam.blocks.stages.listing import Listing
from jbeam.errors import InputError
from jbeam.exporting import c_text
from jbeam.exporting.listings import has_memory, template_file
from jbeam.readers.text import read_text

_COMMENT_OR_STRING = r'/\*.*?\*/|//[^\n]*|"(?:\\.|[^"\\\n])*"'
# The name of a member, after a dot or an arrow, is left alone.
_TOKEN = re.compile(rf"{_COMMENT_OR_STRING}|(?:\.|->)\s*\w+|\w+", re.DOTALL)
_ATTRIBUTE = r"__attribute__\s*\(\(.*?\)\)+"
_FUNCTION = re.compile(r"^[ \t]*static\b[^=;(){}\[]*?\b(\w+)\s*\(([^)]*)", re.MULTILINE)
_OTHER_DEFINITIONS = (
    re.compile(r"^[ \t]*static\b[^=;(){}\[]*?\b(\w+)\s*[\[=;]", re.MULTILINE),
    re.compile(r"^(?:}|typedef\b[^;{]*?\b)\s*(\w+)\s*;", re.MULTILINE),
    re.compile(r"^[ \t]*#\s*define\s+(\w+)", re.MULTILINE),
)
# A template may include one from its own folder, or from any folder of jbeam's blocks.
_BLOCKS = Path(blocks.__file__).parent


class PartInC(NamedTuple):
    """What the source file needs of one block."""

    listing: Listing
    declarations: str
    """Its sizes and constants."""
    code: str
    functions: frozenset[str]
    """The functions that its template defines, by the names that they have there."""


def write_part(listing: Listing) -> PartInC:
    """Fill a block's template, and rename what is its own.

    Args:
        listing: The block's.

    Returns:
        Its text.
    """
    code = _filled(listing)
    bare = re.sub(f"{_COMMENT_OR_STRING}|{_ATTRIBUTE}", "", code, flags=re.DOTALL)
    functions = dict(_FUNCTION.findall(bare))
    if listing.owner is None:
        _check_functions(listing, functions)
    others = [name for pattern in _OTHER_DEFINITIONS for name in pattern.findall(bare)]
    defined = (*functions, *others, "memory")
    names = _declared_names(listing) | {name: f"{name}_{listing.name}" for name in defined}
    renamed = _TOKEN.sub(lambda token: names.get(token[0], token[0]), code)
    return PartInC(listing, _declarations(listing, names), renamed.strip(), frozenset(functions))


def environment(loader: jinja2.BaseLoader) -> jinja2.Environment:
    """Set Jinja up for C.

    Args:
        loader: Finds the templates.

    Returns:
        An environment in which a line that holds only a tag leaves no trace, and an unknown name is
        an error.
    """
    jinja = jinja2.Environment(
        loader=loader,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    jinja.filters |= {"comment": c_text.comment, "literal": c_text.literal}
    return jinja


def _check_functions(listing: Listing, parameters: dict[str, str]) -> None:
    """A stage's functions must fit the chain's calls. `parameters` has the text of each one's."""
    file, name = template_file(listing), type(listing.block).__name__
    remembers = has_memory(listing)
    takes_memory = [re.search(r"\bmemory\b", text) is not None for text in parameters.values()]
    if any(takes_memory) and not remembers:
        raise InputError(
            f"{file} uses `memory`, but {name}.declare lists no state. List it with c.state, or "
            "define only: static void step(signals *now)"
        )
    wanted = "memory *state, signals *now" if remembers else "signals *now"
    if "step" not in parameters or parameters["step"].count(",") != wanted.count(","):
        raise InputError(f"{file} must define: static void step({wanted})")


def _filled(listing: Listing) -> str:
    file = template_file(listing)
    context = {
        "block": listing.block,
        "sizes": listing.visible_sizes(),
        "precision": listing.precision,
    }
    jinja = environment(jinja2.FileSystemLoader([file.parent, _BLOCKS]))
    try:
        return jinja.from_string(read_text(file, limits.MAX_SCENARIO_BYTES)).render(context)
    except jinja2.TemplateError as error:
        line = f", line {error.lineno}" if isinstance(error, jinja2.TemplateSyntaxError) else ""
        raise InputError(
            f"{file}{line}: {error.message or error}. Jinja reads {{{{, {{% and {{# as its own, "
            "and knows only `block`, `sizes` and `precision`."
        ) from None


def _declared_names(listing: Listing) -> dict[str, str]:
    """The name in C of each size and constant that a block may use."""
    inherited = {} if listing.owner is None else _declared_names(listing.owner)
    prefix = listing.name.upper()
    return inherited | {name: f"{prefix}_{name}" for name in (*listing.sizes, *listing.constants)}


def _declarations(listing: Listing, names: dict[str, str]) -> str:
    lines = []
    for name, size in listing.sizes.items():
        lines.append(f"#define {names[name]} {size.value} /* {c_text.comment(size.about)} */")
    for name, constant in listing.constants.items():
        axes = "".join(f"[{names.get(size, size)}]" for size in constant.shape)
        value = c_text.literal(_held(names[name], constant.value, listing.precision))
        lines.append(f"/* {c_text.comment(constant.about)} */")
        lines.append(f"static const real {names[name]}{axes} = {value};")
    return "\n".join(lines)


def _held(name: str, value: np.ndarray, precision: str) -> np.ndarray:
    """A constant in the C's precision, in which it must neither overflow nor vanish."""
    held = c_text.rounded(value, precision)
    if not np.isfinite(held).all() or held.any() != value.any():
        raise InputError(
            f"The constant {name} has the size {np.abs(value).max():.3g}, which "
            f"{precision} cannot hold. Export in float64, or rescale the scenario's units."
        )
    return held
