"""The target model that is learnt on the rig, with settings that suit any rig."""

from typing import ClassVar

import equinox as eqx
from jaxtyping import Array, Float

from jbeam.blocks.controllers.rational import Windowed, decaying_window
from jbeam.blocks.controllers.scaling import Scaling
from jbeam.blocks.controllers.targets import AbstractTargetDesign
from jbeam.blocks.history import taper
from jbeam.blocks.stages.base import Setup
from jbeam.blocks.stages.limit import Limit


class Learned(AbstractTargetDesign):
    """As `Matched`, with the learner's pulse response. The fields are the scenario's keys."""

    is_smooth: ClassVar[bool] = True

    gain: Float[Array, ""]
    decay: Float[Array, ""]
    covariance: Float[Array, ""]
    effort: Float[Array, ""]
    caution: Float[Array, ""]
    feedback: Float[Array, ""]
    samples: int = eqx.field(static=True)

    def prepared(self, setup: Setup) -> Windowed:
        window = decaying_window(self.gain, self.decay, self.samples)
        return Windowed(window * taper(len(window)))

    def scaling(self, setup: Setup) -> Scaling:
        assert setup.bounds is not None
        full_effort = Limit(*setup.bounds).full_effort(setup.inputs)
        return Scaling(self.covariance, self.effort, self.caution, self.feedback, full_effort)
