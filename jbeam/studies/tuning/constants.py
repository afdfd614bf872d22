"""All the numbers that steer the tuner. Lengths and work are counted in sustained runs.

Those that no principle settles were chosen on the design set of `experiments/drawn.py`.
"""

# What counts as a difference.

GAIN_DB = 0.1
"""A smaller change of a loss is no progress, and neither helps nor harms."""

WORTH_A_TEST_DB = 1.0
"""A further finalist is validated only if it promises this much, because that takes many runs."""

NOTABLE_DB = 3.0
"""This is half the power. A step that loses as much has left its valley."""

# How long a search goes on.

PATIENCE = 7
"""A search ends after so many steps without progress. The screen and each round have as many."""

STARTS = 8
"""A race has at most so many starts, because a further one seldom lies in a further valley."""

EFFORT = 8e9
"""A round reads at most about so many numbers, which takes a core as long as compiling does."""

# The runs that settings are judged by.

RIG_LENGTH = 0.3
"""A noisy rig reaches its floor early, so a robust tuning searches on runs of this length."""

LONG_LENGTH = 3.0
"""A slow slide shows within a run of this length, which is ten times that of a robust search."""

DRAWN_RIGS = 5
"""So many rigs or groups of nudges rank finalists. Twice as many report, thrice test a start."""

NUDGES = 4
"""So many nudged plants, in opposite pairs, make a group. Its worst gives `perturbed_db`."""

WORST_SHARE = 1 / 3
"""The worst corner has this weight beside the mean. Few real rigs are as far off as a corner."""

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

TIE_PRICE = 0.2
"""Slowness, fragility and each event count with this share of their decibels."""

# The screen.

SCREENED = 160
"""Where the settings declare no starts, the screen tries so many candidates for each of them."""

BUDGET_SHARE = 0.25
"""The screen takes at most this share of a budget, and so does a round of a race."""

NICHE = 0.3
"""Candidates this close in the unit cube, with the same choices, lead to the same optimum."""

MUTATION = 0.08
"""A random step has about this size in the unit cube, which is a factor of two or so in a gain."""

# The local searches.

POPULATION = 8
"""A generation has so many candidates. That suits under ten settings, and fills 2, 4 or 8 cores."""

LEARNING_RATE = 0.045
"""Adam's first steps have this size in the unit cube, so that ten of them cross half of it."""

MEMORY = 0.6
"""Adam keeps this share of its momentum, which is little because the loss has kinks."""

STEEPEST = 30.0
"""A run's gradient is cut to so many decibels across the cube, or one would drown the rest."""

POLISH_SHARE = 0.1
"""A descent that follows an evolution starts near the optimum, with this share of the steps."""

GRADIENT_COST = 6
"""A run with its gradient counts as so many runs without."""

DIGITS = 6
"""Settings are rounded to so many digits, so that what is printed is exactly what was run."""
