"""Packs a controller's C, its FMI functions, their description and a binary into one file."""

import io
import stat
import uuid
import zipfile
from collections.abc import Mapping
from typing import NamedTuple

from jbeam.errors import printable
from jbeam.exporting.fmu.binary import NoBinary, build_binary
from jbeam.exporting.fmu.description import Model, model_description
from jbeam.exporting.fmu.variables import list_variables
from jbeam.exporting.sources import Controller, fill


class Archive(NamedTuple):
    """An FMU."""

    content: bytes
    platform: str
    """That of its binary. It is empty if there is none."""
    why_no_binary: str


def pack(
    controller: Controller, files: Mapping[str, str], sample_time: float, source: str
) -> Archive:
    """Make an FMU. It lacks a binary if the sources cannot be compiled here.

    Args:
        controller: What is exported.
        files: Its C, from `sources.render`.
        sample_time: In seconds.
        source: The name of its scenario.

    Returns:
        The unit.
    """
    name = controller.name
    sources = {file: files[file] for file in (f"{name}.h", f"{name}.c")}
    model = Model(
        name=name,
        guid=f"{{{uuid.uuid5(uuid.NAMESPACE_OID, ''.join(sources.values()))}}}",
        sample_time=float(sample_time),
        variables=list_variables(controller),
        about=f"A vibration controller in {controller.destination.precision}, from the scenario "
        f"{source}. Step it every {sample_time} s. Its command answers the inputs at the start "
        "of the last step.",
        compiled_files=[f"{name}.c", f"{name}_fmu.c"],
    )
    context = model._asdict() | {"NAME": name.upper()}
    sources[f"{name}_fmu.c"] = fill("fmu.c.j2", context)
    entries = {
        "modelDescription.xml": model_description(model),
        "documentation/index.html": fill("fmu.html.j2", context).encode(),
        **{f"sources/{file}": text.encode() for file, text in sources.items()},
    }
    try:
        binary = build_binary(name, sources)
    except NoBinary as reason:
        return Archive(_zipped(entries), "", printable(str(reason)))
    entries[f"binaries/{binary.platform}/{binary.file}"] = binary.content
    return Archive(_zipped(entries), binary.platform, "")


def _zipped(entries: Mapping[str, bytes]) -> bytes:
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        for path, data in entries.items():
            # Such an entry has a fixed date, so equal controllers give equal files.
            entry = zipfile.ZipInfo(path)
            # The upper half of this field holds the mode that the file gets when it is unpacked.
            entry.external_attr = (stat.S_IFREG | 0o644) << 16
            archive.writestr(entry, data, zipfile.ZIP_DEFLATED)
    return content.getvalue()
