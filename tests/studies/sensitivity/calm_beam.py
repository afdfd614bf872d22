"""The small beam at settings where it attenuates smoothly. At its own, it is chaotic."""

from tests import small_beam

DELAY, WEIGHT = "controller.delay", "controller.control_weight"
_VALUES = {
    "plant.actuator_node": 3,
    "disturbance.frequency": 10.0,
    "controller.initial_covariance": 0.1,
    DELAY: 1,
    WEIGHT: 20.0,
}
CALM = small_beam.SMALL.set(_VALUES)


def summary(values=None):
    return small_beam.summary(_VALUES | (values or {}))
