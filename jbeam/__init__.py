"""A differentiable simulator and automatic tuner for adaptive vibration control.

Names are imported on first use, so that `import jbeam` neither loads JAX nor changes its set-up.
"""

import importlib

from jbeam.version import VERSION as __version__  # noqa: F401

TYPE_CHECKING = False  # Ctrl-C during the import of `typing` would come before the command's guard.
if TYPE_CHECKING:
    from typing import Any

    from jbeam.blocks.controllers.base import AbstractController as AbstractController
    from jbeam.blocks.filters import AbstractFilter as AbstractFilter
    from jbeam.blocks.plants.base import AbstractPlant as AbstractPlant
    from jbeam.blocks.stages.base import AbstractStage as AbstractStage
    from jbeam.blocks.stages.listing import Listing as Listing
    from jbeam.compiler.xla import jit as jit
    from jbeam.errors import InputError as InputError
    from jbeam.errors import JbeamWarning as JbeamWarning
    from jbeam.loop.loop import Loop as Loop
    from jbeam.loop.metrics import baseline as baseline
    from jbeam.loop.metrics import evaluate as evaluate
    from jbeam.loop.rollouts import rollout as rollout
    from jbeam.loop.status import Cause as Cause
    from jbeam.loop.status import Status as Status
    from jbeam.results.result import Result as Result
    from jbeam.scenario.loading import load as load
    from jbeam.scenario.scenario import Scenario as Scenario
    from jbeam.settings import setting as setting
    from jbeam.studies.exporting import export as export
    from jbeam.studies.identification.excitation import excitation as excitation
    from jbeam.studies.identification.study import identify as identify
    from jbeam.studies.inspection import inspect as inspect
    from jbeam.studies.reproduction import reproduce as reproduce
    from jbeam.studies.sensitivity.study import sensitivity as sensitivity
    from jbeam.studies.simulation import simulate as simulate
    from jbeam.studies.stored import open_result as open_result
    from jbeam.studies.sweeping import sweep as sweep
    from jbeam.studies.tuning.study import tune as tune

_MODULES = {
    "AbstractController": "blocks.controllers.base",
    "AbstractFilter": "blocks.filters",
    "AbstractPlant": "blocks.plants.base",
    "AbstractStage": "blocks.stages.base",
    "Cause": "loop.status",
    "InputError": "errors",
    "JbeamWarning": "errors",
    "Listing": "blocks.stages.listing",
    "Loop": "loop.loop",
    "Result": "results.result",
    "Scenario": "scenario.scenario",
    "Status": "loop.status",
    "baseline": "loop.metrics",
    "evaluate": "loop.metrics",
    "excitation": "studies.identification.excitation",
    "export": "studies.exporting",
    "identify": "studies.identification.study",
    "inspect": "studies.inspection",
    "jit": "compiler.xla",
    "load": "scenario.loading",
    "open_result": "studies.stored",
    "reproduce": "studies.reproduction",
    "rollout": "loop.rollouts",
    "sensitivity": "studies.sensitivity.study",
    "setting": "settings",
    "simulate": "studies.simulation",
    "sweep": "studies.sweeping",
    "tune": "studies.tuning.study",
}
__all__ = list(_MODULES)


def __getattr__(name: str) -> "Any":
    if name not in _MODULES:
        raise AttributeError(f"module 'jbeam' has no attribute {name!r}")
    return getattr(importlib.import_module(f"jbeam.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
