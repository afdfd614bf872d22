"""Opens a stored result as the class of the study that made it."""

import os
import pkgutil
from pathlib import Path

from jbeam import writing
from jbeam.errors import InputError
from jbeam.results import formats
from jbeam.results.result import Result
from jbeam.version import VERSION

# The classes are given by name, so that opening one kind of result imports no other study.
_CLASSES = {
    "export": "jbeam.studies.exporting:Export",
    "identify": "jbeam.studies.identification.result:Identification",
    "inspect": "jbeam.studies.inspection:Inspection",
    "reproduce": "jbeam.studies.reproduction:Reproduction",
    "sensitivity": "jbeam.studies.sensitivity.study:SensitivityResult",
    "simulate": "jbeam.studies.simulation:Simulation",
    "sweep": "jbeam.studies.sweep_result:SweepResult",
    "tune": "jbeam.studies.tuning.result:TuningResult",
}


def open_result(path: str | os.PathLike[str]) -> Result:
    """Open a result that `save` or `--out` stored.

    Args:
        path: The result's folder, or its netCDF file.

    Returns:
        The result as its study returned it, with its tables, figures and units.

    Example:
        >>> import jbeam
        >>> files = jbeam.simulate("displacement").save("run")
        >>> jbeam.open_result("run").runs[0]["status"]
        'settled'
    """
    path = Path(path).expanduser()
    # Unlike `Path.is_dir`, this never raises, and leaves a bad path for the reader to explain.
    if os.path.isdir(path):  # noqa: PTH112
        path = path / writing.DATA
    dataset = formats.read_netcdf(path)
    study = str(dataset.attrs.get("study"))
    if study not in _CLASSES:
        raise InputError(f"{path}: jbeam {VERSION} knows no study {study!r}. Upgrade jbeam.")
    return pkgutil.resolve_name(_CLASSES[study]).opened(dataset, path)
