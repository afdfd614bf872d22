"""Writes modelDescription.xml, from which an importer learns all that it knows of the unit."""

import re
from typing import NamedTuple
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from jbeam.blocks.stages.listing import in_unit
from jbeam.errors import printable
from jbeam.exporting.fmu.base_units import in_base_units
from jbeam.exporting.fmu.variables import Variable
from jbeam.version import VERSION

# `printable` leaves these, but XML cannot hold the last two, and a unit's name none of them.
_NOT_IN_XML = re.compile("[\n\ufffe\uffff]")


class Model(NamedTuple):
    """What the XML and the C must agree on."""

    name: str
    guid: str
    """The fingerprint by which the C recognises its own XML."""
    sample_time: float
    variables: list[Variable]
    about: str
    compiled_files: list[str]


def model_description(model: Model) -> bytes:
    """Describe a unit in the order that the schema of FMI 2.0 prescribes.

    Args:
        model: What to describe.

    Returns:
        The file, in UTF-8.
    """
    root = Element(
        "fmiModelDescription",
        fmiVersion="2.0",
        modelName=model.name,
        guid=model.guid,
        description=_as_text(model.about),
        generationTool=f"jbeam {VERSION}",
        variableNamingConvention="structured",
    )
    _add_interface(root, model)
    _add_units(root, model.variables)
    categories = SubElement(root, "LogCategories")
    SubElement(categories, "Category", name="logStatusWarning")
    SubElement(categories, "Category", name="logStatusError")
    SubElement(root, "DefaultExperiment", startTime="0", stepSize=str(model.sample_time))
    channels = [(name, variable) for variable in model.variables for name in variable.channel_names]
    _add_variables(root, channels)
    _add_structure(root, [variable for _, variable in channels])
    indent(root)
    return tostring(root, encoding="UTF-8", xml_declaration=True) + b"\n"


def _add_interface(root: Element, model: Model) -> None:
    # An importer that is allowed to vary the step would also cut it between two samples.
    interface = SubElement(
        root,
        "CoSimulation",
        modelIdentifier=model.name,
        canHandleVariableCommunicationStepSize="false",
    )
    files = SubElement(interface, "SourceFiles")
    for file in model.compiled_files:
        SubElement(files, "File", name=file)


def _add_units(root: Element, variables: list[Variable]) -> None:
    names = dict.fromkeys(filter(None, map(_unit_name, variables)))
    if not names:
        return  # The schema allows no empty list.
    definitions = SubElement(root, "UnitDefinitions")
    for name in names:
        unit = SubElement(definitions, "Unit", name=name)
        if base_units := in_base_units(name):
            SubElement(unit, "BaseUnit", {key: str(value) for key, value in base_units.items()})


def _add_variables(root: Element, channels: list[tuple[str, Variable]]) -> None:
    listed = SubElement(root, "ModelVariables")
    for reference, (name, variable) in enumerate(channels):
        is_input = variable.causality == "input"
        # The unit samples a real input itself, so any signal may be connected to one.
        is_continuous = is_input and variable.kind == "Real"
        scalar = SubElement(
            listed,
            "ScalarVariable",
            name=name,
            valueReference=str(reference),
            description=variable.about,
            causality=variable.causality,
            variability="continuous" if is_continuous else "discrete",
        )
        value = SubElement(scalar, variable.kind)
        if unit := _unit_name(variable):
            value.set("unit", unit)
        if is_input:
            value.set("start", "false" if variable.kind == "Boolean" else "0")


def _add_structure(root: Element, channels: list[Variable]) -> None:
    """An output changes only in a step. Saying so keeps importers from seeing an algebraic loop."""
    structure = SubElement(root, "ModelStructure")
    for section in ("Outputs", "InitialUnknowns"):
        unknowns = SubElement(structure, section)
        for index, variable in enumerate(channels, 1):
            if variable.causality == "output":
                SubElement(unknowns, "Unknown", index=str(index), dependencies="")


def _unit_name(variable: Variable) -> str:
    """It is empty where the unit is not known, because "1" would claim that there is none."""
    return _as_text(variable.unit) if in_unit(variable.unit) else ""


def _as_text(text: str) -> str:
    """A user's text, with the characters that XML cannot hold spelt out."""
    return _NOT_IN_XML.sub(lambda found: ascii(found[0])[1:-1], printable(text))
