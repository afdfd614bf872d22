"""The small beam at settings where it attenuates smoothly. At its own, it is chaotic."""

from tests import small_beam

DELAY, WEIGHT = "controller.delay", "controller.control_weight"
CALM = small_beam.SMALL.set(small_beam.CALM_VALUES)


def summary(values=None):
    return small_beam.summary(small_beam.CALM_VALUES | (values or {}))
