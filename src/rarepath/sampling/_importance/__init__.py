"""The estimators of a probability in a fixed time, and the search for their controls and scores.

A control or a score changes the variance, and never the mean.

Tests: tests/sampling/test_probability.py, where test_the_spelling_of_a_half_line_does_not_matter
fails without ``plain`` or ``unseen.py``; and ``gaps_in_other_units``, ``shifted_controls`` and
``shorter_horizons`` in tests/test_mechanisms.py.
"""

from rarepath.sampling._importance.estimators import (
    Counting,
    Estimator,
    Event,
    Importance,
    Splitting,
)
from rarepath.sampling._importance.mixture import adapted
from rarepath.sampling._importance.routes import Route, find_routes, follow
from rarepath.sampling._importance.sampler import Sampler, Samples

__all__ = [
    "Counting",
    "Estimator",
    "Event",
    "Importance",
    "Route",
    "Sampler",
    "Samples",
    "Splitting",
    "adapted",
    "find_routes",
    "follow",
]
