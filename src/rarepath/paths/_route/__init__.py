"""Choose the climbs that a path over all times needs, and join them by free descents.

It is handed the climb, and knows no method. It returns the cheapest route that it found.

Tests: tests/paths/test_structure.py; and ``route``, ``round_a_hilltop``, ``off_a_cycle``,
``short_cut``, ``spiral_guess``, ``faces`` and ``guessed_extinction`` in tests/test_mechanisms.py.
"""

from rarepath.paths._route.route import Sketch, cheapest, with_points

__all__ = ["Sketch", "cheapest", "with_points"]
