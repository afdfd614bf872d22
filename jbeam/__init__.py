"""A differentiable simulator and automatic tuner for adaptive vibration control.

Names are imported on first use, so that `import jbeam` neither loads JAX nor changes its set-up.
"""

import importlib
from typing import TYPE_CHECKING, Any

from jbeam.version import VERSION as __version__  # noqa: F401

if TYPE_CHECKING:
    from jbeam.controllers.base import AbstractController as AbstractController
    from jbeam.errors import InputError as InputError
    from jbeam.errors import JbeamWarning as JbeamWarning
    from jbeam.filters import AbstractFilter as AbstractFilter
    from jbeam.loop import Loop as Loop
    from jbeam.metrics import baseline as baseline
    from jbeam.metrics import evaluate as evaluate
    from jbeam.plants.base import AbstractPlant as AbstractPlant
    from jbeam.rollouts import rollout as rollout
    from jbeam.scenario.loading import load as load
    from jbeam.scenario.scenario import Scenario as Scenario
    from jbeam.settings import setting as setting
    from jbeam.status import Status as Status
    from jbeam.studies.inspection import inspect as inspect
    from jbeam.studies.reproduction import reproduce as reproduce
    from jbeam.studies.result import Result as Result
    from jbeam.studies.result import open_result as open_result
    from jbeam.studies.sensitivity.study import sensitivity as sensitivity
    from jbeam.studies.simulation import simulate as simulate
    from jbeam.studies.sweeping import sweep as sweep
    from jbeam.studies.tuning.study import tune as tune
    from jbeam.xla import jit as jit

_MODULES = {
    "AbstractController": "controllers.base",
    "AbstractFilter": "filters",
    "AbstractPlant": "plants.base",
    "InputError": "errors",
    "JbeamWarning": "errors",
    "Loop": "loop",
    "Result": "studies.result",
    "Scenario": "scenario.scenario",
    "Status": "status",
    "baseline": "metrics",
    "evaluate": "metrics",
    "inspect": "studies.inspection",
    "jit": "xla",
    "load": "scenario.loading",
    "open_result": "studies.result",
    "reproduce": "studies.reproduction",
    "rollout": "rollouts",
    "sensitivity": "studies.sensitivity.study",
    "setting": "settings",
    "simulate": "studies.simulation",
    "sweep": "studies.sweeping",
    "tune": "studies.tuning.study",
}
__all__ = list(_MODULES)


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'jbeam' has no attribute {name!r}")
    return getattr(importlib.import_module(f"jbeam.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
