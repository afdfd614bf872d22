"""A table that stands for a plant, filter or controller written in Python."""

from typing import Annotated, Any, Literal

from pydantic import ConfigDict, Field

from jbeam.scenario.fields import About, Table


class Custom(Table):
    """Your own class. Its other keys are the object's numeric fields."""

    model_config = ConfigDict(extra="allow")

    kind: Literal["python"]
    name: Annotated[str, About("The class's name. A file never holds or runs code.")] = ""
    block: Any = Field(default=None, exclude=True)

    @property
    def numbers(self) -> dict[str, Any]:
        return dict(self.model_extra or {})
