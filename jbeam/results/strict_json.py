"""JSON that any parser reads, with null in place of NaN and the infinities."""

import json
import math
from collections.abc import Iterable, Mapping
from typing import Any


def strict_json(value: object) -> Any:
    """Turn arrays and tuples into lists, and numbers that JSON cannot hold into None."""
    if isinstance(value, dict):
        return {key: strict_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [strict_json(item) for item in value]
    if hasattr(value, "tolist"):
        return strict_json(value.tolist())
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value


def json_text(head: dict[str, object], runs: Iterable[Mapping[str, object]]) -> str:
    """Write one JSON object, with the fields of `head` and then `runs`."""
    # The runs are written one at a time, because a run's text is far smaller than its dictionary.
    listed = ", ".join(json.dumps(strict_json(run)) for run in runs)
    still_open = json.dumps(strict_json(head)).removesuffix("}")
    return f'{still_open}, "runs": [{listed}]}}'
