"""All the numbers that steer the tuner. Lengths and work are counted in sustained runs.

Those that no principle settles were chosen on the design set of `experiments/drawn.py`.
"""

# When a search ends.

GAIN_DB = 0.1
"""A smaller gain is no progress. Two rigs within the tolerances differ by far more."""

PATIENCE = 4
"""A search ends after so many steps without progress. One or two often fail by chance."""

# The runs that settings are judged by.

SHORTEST_LENGTH = 1 / 8
"""A run of this length already tells a setting that works from one that does not."""

RIG_LENGTH = 1 / 4
"""A noisy rig reaches its floor early, so a robust tuning searches on runs of this length."""

LONG_LENGTH = 3.0
"""A slow slide shows within a run of this length, which is ten times that of a robust search."""

CHOOSING_RIGS = 5
"""So many drawn rigs, beside the corners that the search never saw, rank the finalists."""

REPORTING_RIGS = 10
"""So many drawn rigs choose nothing, and give the mean to about a third of their scatter."""

STARTING_RIGS = 16
"""Overshoot turns on the tone's phase and on the noise, so it is checked on this many rigs."""

NUDGES = 4
"""So many nudged plants, in opposite pairs, give `perturbed_db`. Twice as many rank finalists."""

# The loss.

FAILED = 1e3
"""This is the loss of a run that overflowed. It is finite, so that means over runs still rank."""

USUAL_OVERSHOOT = 2.0
"""A robust tuning keeps the motion under this many times that without control, by default."""

OVERSHOOT_MARGIN = 0.2
"""A finalist leaves this share of the allowed overshoot to other rigs. A search leaves twice it."""

OVERSHOOT_PRICE = 3.0
"""Each decibel of overshoot beyond that adds this much loss, so that attenuation cannot buy it."""

USUAL_LAG_DB = 10.0
"""The scenario's own, shorter run may lag so far behind the sustained one without being slow."""

LAG_PRICE = 0.2
"""Each further decibel of lag adds this much to a finalist's loss, which only breaks near ties."""

HARMLESS_DB = 0.2
"""A change of the motion by less than this neither helps nor harms."""

# The search.

SCREENED = 80
"""Where the settings declare no starts, the screen tries so many candidates for each of them."""

SCREEN_SHARE = 0.25
"""The screen takes at most this share of a budget, which leaves most of it for refining."""

NICHE = 0.3
"""Candidates this close in the unit cube, with the same choices, lead to the same optimum."""

MUTATION = 0.08
"""A random step has about this size in the unit cube, which is a factor of two or so in a gain."""

POPULATION = 8
"""A generation has so many candidates. That suits under ten settings, and fills 2, 4 or 8 cores."""

LEARNING_RATE = 0.045
"""Adam's first steps have this size in the unit cube, so that ten of them cross half of it."""

MEMORY = 0.6
"""Adam keeps this share of its momentum, which is little because the loss has kinks."""

GRADIENT_COST = 6
"""A run with its gradient takes about as long as so many runs without."""

SETBACK_DB = 3.0
"""A step that loses more has left the valley, and a figure that is off by more earns advice."""

MOST_SIZES = 5
"""At most so many values of a size are tried, because each needs compiled programs of its own."""

DIGITS = 6
"""Settings are rounded to so many digits, so that what is printed is exactly what was run."""
CMA_PATIENCE = 6
STARTS = 8
EFFORT = 4e9
PROMOTED = 2
FIRST = 0
LOG = False
RUNG_STEPS = 4
FRESH = 2
CLIP = 30.0
WORTH = 1.0
POLISH = 0.1
POLISH_STEPS = 3
