"""The times and the spans of time that `[schedule]` and `[events]` both take."""

from collections.abc import Iterator
from typing import Annotated

from pydantic import Field

from jbeam import limits
from jbeam.scenario.fields import NonNegative

# A span of one sample may come out this much shorter, as a difference of two rounded times.
_ONE_SAMPLE = 1 - 1e-6

SCHEDULED = Field(min_length=1, max_length=limits.MAX_SCHEDULED)
Times = Annotated[list[NonNegative], SCHEDULED]
Spans = Times | Annotated[list[list[NonNegative]], SCHEDULED]
"""One [from, to], or a list of them."""


def span_problems(key: str, spans: list[list[float]], sample_time: float) -> Iterator[str]:
    """Say what is wrong with the spans of a dotted key."""
    for span in spans:
        if len(span) != 2 or span[0] >= span[1]:
            yield f"{key} has {span}, but a span is [from, to], with from < to."
        elif span[1] - span[0] < sample_time * _ONE_SAMPLE:
            yield (
                f"{key} has {span}, which is shorter than sample_time = {sample_time:g} s. "
                "Lengthen it."
            )


def late_time_doubts(key: str, time: float, duration: float) -> Iterator[str]:
    """Doubt a time of a dotted key that the run never reaches."""
    if time >= duration:
        yield (
            f"{key} has the time {time:g} s, which is past duration = {duration:g} s. "
            "Times are in seconds, and not in samples."
        )
