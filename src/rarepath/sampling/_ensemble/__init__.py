"""Run a weighted ensemble: a pilot that makes a plan, and replicas that follow it.

Nothing that the pilot measures enters the estimate.

Tests: tests/sampling/test_splitting_time.py. In tests/test_mechanisms.py, ``slow_event`` fails
without the forcing of slow events, ``second_well`` without ``network.py``, and ``far_side`` without
the copies that are kept away from the region.
"""

from rarepath.sampling._ensemble.ensemble import Plan, Question
from rarepath.sampling._ensemble.network import lasting_wells, through_wells
from rarepath.sampling._ensemble.pilot import Pilot
from rarepath.sampling._ensemble.replicas import Replicas
from rarepath.sampling._ensemble.score import Guides

__all__ = [
    "Guides",
    "Pilot",
    "Plan",
    "Question",
    "Replicas",
    "lasting_wells",
    "through_wells",
]
