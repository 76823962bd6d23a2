"""An SDE in one variable: its interval, quadrature along it, and its random walk on a grid.

Every scale of x is searched, so the units do not matter, and no probability is ever negative.

Tests: tests/exact/test_dynkin_1d.py and test_fokker_planck.py.

=============================  ====================================================================
Mechanism                      A test that fails without it
=============================  ====================================================================
A wall for a wild tail         test_a_wild_tail_that_holds_no_mass
Edges that move                test_a_boundary_that_moves
The watch for pulses           test_a_pulse_that_falls_between_the_steps_warns
Steps for each radian          test_the_steps_resolve_many_periods_of_forcing
The run with the walls out     test_walls_that_affect_the_answer_are_warned_of
=============================  ====================================================================

Holding the rates of a slow forcing only saves time: a factor of four in benchmarks/forcing.py.
"""

from rarepath.exact._line.grid import Walk
from rarepath.exact._line.interval import clearance
from rarepath.exact._line.panels import join_all, mass
from rarepath.exact._line.refinement import (
    DOUBTFUL,
    LEAST_TAIL,
    ZERO,
    Problem,
    Run,
    extrapolate,
    relative_change,
)
from rarepath.exact._line.sides import Line, Side
from rarepath.exact._line.singular_ends import set_off, singular_side

__all__ = [
    "DOUBTFUL",
    "LEAST_TAIL",
    "ZERO",
    "Line",
    "Problem",
    "Run",
    "Side",
    "Walk",
    "clearance",
    "extrapolate",
    "join_all",
    "mass",
    "relative_change",
    "set_off",
    "singular_side",
]
