"""A table that stands for a plant, filter, controller or stage written in Python."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Annotated, Any, ClassVar, Literal

from pydantic import ConfigDict, Field

from jbeam.errors import InputError, suggestion
from jbeam.scenario.control_tables import ControllerTable
from jbeam.scenario.fields import About, Context, KindTable
from jbeam.scenario.filter_tables import FilterTable
from jbeam.scenario.plant_tables import PlantTable
from jbeam.scenario.stage_tables import CommandStageTable, ErrorStageTable
from jbeam.settings import declared_settings


class Custom(KindTable):
    """Your own class. Its other keys are the object's numeric fields."""

    model_config = ConfigDict(extra="allow")

    name: Annotated[str, About("The class's name. A file never holds or runs code.")] = ""
    block: Any = Field(default=None, exclude=True)

    @property
    def numbers(self) -> dict[str, Any]:
        """The keys that set the object's fields. They are unchecked until it is built."""
        return dict(self.model_extra or {})

    def build(self, context: Context) -> Any:
        """The user's object with the table's numbers. Its floats and settings become arrays."""
        import jax
        import numpy as np

        name = self.section
        # This makes a copy without calling `__init__`, which may take other arguments.
        block = jax.tree.map(lambda leaf: leaf, self.block)
        fields = {field.name: field for field in dataclasses.fields(block)}
        settings = declared_settings(block)
        for key, value in self.numbers.items():
            if key not in fields:
                raise InputError(f"{name}.{key} is not a key. {suggestion(key, fields)}")
            if type(value) not in (int, float) or not math.isfinite(value):
                raise InputError(f"{name}.{key} must be a finite number, but got {value!r}.")
            if key in settings:
                discrete = settings[key].discrete
            else:
                is_float = np.issubdtype(np.asarray(getattr(block, key)).dtype, np.floating)
                # The start is a time, even where the user wrote it as a whole number.
                discrete = not is_float and key != "start"
            if discrete and value != int(value):
                raise InputError(f"{name}.{key} must be a whole number, but got {value!r}.")
            value = int(value) if discrete else float(value)
            is_size = fields[key].metadata.get("static") or (discrete and key not in settings)
            # The block is frozen, but nothing else holds this copy yet.
            object.__setattr__(block, key, value if is_size else np.asarray(value))
        return block

    def problems(self, scenario: object) -> Iterator[str]:
        yield from super().problems(scenario)
        if self.block is None:
            name = self.section
            yield (
                f'{name}.kind = "python" stands for the class {self.name}, and a file holds '
                f'no code. Pass the object in Python: jbeam.load(file, {{"{name}": object}}).'
            )


class CustomPlant(Custom, PlantTable):
    __doc__ = Custom.__doc__

    model_config = Custom.model_config  # The other base would forbid extra keys.

    kind: Literal["python"]


class CustomFilter(Custom, FilterTable):
    __doc__ = Custom.__doc__

    model_config = Custom.model_config  # The other base would forbid extra keys.
    has_formula: ClassVar[bool] = False

    kind: Literal["python"]


class CustomController(Custom, ControllerTable):
    __doc__ = Custom.__doc__

    model_config = Custom.model_config  # The other base would forbid extra keys.
    scales_with_filter: ClassVar[bool] = False

    kind: Literal["python"]


class CustomErrorStage(Custom, ErrorStageTable):
    """A stage of your own, before the filter. Its other keys are the object's numeric fields."""

    model_config = Custom.model_config  # The other base would forbid extra keys.

    kind: Literal["python"]


class CustomCommandStage(Custom, CommandStageTable):
    """A stage of your own, after the controller. Its other keys are the object's numeric fields."""

    model_config = Custom.model_config  # The other base would forbid extra keys.

    kind: Literal["python"]
