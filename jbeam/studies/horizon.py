"""The run that sustained attenuation is taken from."""

from jbeam.loop import Loop

SUSTAINED_DURATION = 40.0


def sustained_duration(loop: Loop) -> float:
    """40 s, or longer if the scenario or its start asks for it.

    A disturbance that changes with time keeps the scenario's own duration.
    """
    duration = loop.steps * loop.sample_time
    if not loop.disturbance.stationary:
        return duration
    return max(SUSTAINED_DURATION, duration, 4 * float(loop.controller.start))
