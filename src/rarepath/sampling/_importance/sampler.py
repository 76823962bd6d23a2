"""Run biased paths of an SDE on the vector kernels, and keep the weights of ``importance.py``."""

from concurrent.futures import Executor
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rarepath._engine import Paths, keeping, stream_key
from rarepath._types import Array
from rarepath.models.regions import Region
from rarepath.models.sde import SDE
from rarepath.sampling._question import engine
from rarepath.sampling.weights import mixture_weights

UNBIASED = 0.05  # the share of paths that get no bias, so that no weight can pass 1/0.05
_LEAST_EACH = 10  # paths for a control, below which its variance cannot be estimated


class Samples(NamedTuple):
    """Weighted paths, in the order of their controls."""

    x: Array  # the last states
    stopped: Array  # whether the path hit the region that stops it
    log_weights: Array
    counts: Array  # the number of paths under each control
    log_ratios: Array  # of each control


@dataclass
class Sampler:
    """Runs an SDE from ``x0`` for ``steps`` equal steps, stopping paths that hit ``region``."""

    model: SDE
    x0: Array
    T: float
    steps: int
    region: Region | None
    rng: np.random.Generator
    executor: Executor | None
    scheme: str | None = None
    edges: tuple = ()

    @property
    def dt(self) -> float:
        """The length of a step."""
        return self.T / self.steps

    def run(self, counts: Array, means: Array | None = None, times: Array | None = None) -> Paths:
        """Run ``counts[j]`` paths with ``means[j]``, of shape (steps, noises), added to the noise.

        The first of the means must be zero. Unbiased paths can be recorded at ``times``;
        otherwise only the two ends are.
        """
        runs = engine(
            self.model, self.scheme, region=self.region, edges=self.edges, executor=self.executor
        )
        x0 = np.broadcast_to(self.x0, (np.sum(counts), self.model.dim))
        times = np.array([0, self.T]) if times is None else times

        def finished() -> dict[str, Array]:
            x, _, stopped, ratios = (part[runs.latest.finished] for part in runs.latest)
            log_weights = mixture_weights(ratios, counts)
            return {"x": x[:, -1], "stopped": stopped, "log_weights": log_weights}

        with keeping(finished):
            return runs.to_times(x0, times, self.dt, stream_key(self.rng), means, counts)

    def run_mixture(self, n: int, means: Array, shares: Array) -> Samples:
        """Share ``n`` paths among the controls, after a first group that has no bias."""
        if len(means) and n < _LEAST_EACH * (len(means) + 1):
            raise ValueError(f"n={n} is too few for {len(means)} controls; use at least ten each")
        shares = np.append(UNBIASED, (1 - UNBIASED) * shares / shares.sum())
        spare = np.round(np.cumsum(shares) / shares.sum() * (n - 2 * len(shares))).astype(int)
        counts = 2 + np.diff(spare, prepend=0)
        controls = np.insert(means, 0, 0, axis=0) if len(means) else None
        x, _, stopped, ratios = self.run(counts, controls)
        return Samples(x[:, -1], stopped, mixture_weights(ratios, counts), counts, ratios)
