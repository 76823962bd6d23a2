"""Choose an SDE's step before a run, judge it afterwards, and run again if it was too long.

A step that is unstable, or that biases the answer by 5% and well over its error bar, is either
shortened or warned of.

Tests: tests/sampling/test_step_size.py and test_edges.py.

===============  ==================================================================
Check            A test that fails without it
===============  ==================================================================
``instability``  test_an_unstable_step
``_heating``     test_a_single_path_that_is_heated
``edge_bias``    test_the_time_to_reach_a_root_is_right_or_comes_with_a_warning
===============  ==================================================================
"""

from rarepath.sampling._step.checks import judge_exits, judge_paths
from rarepath.sampling._step.size import Finding, Step, choose, edge_bias, review, settle

__all__ = [
    "Finding",
    "Step",
    "choose",
    "edge_bias",
    "judge_exits",
    "judge_paths",
    "review",
    "settle",
]
