"""The paper's Algorithm 3 in plain NumPy: the peer that a user would write."""

import numpy as np


def sort_recipe(control, treatment, q, n_resamples=10_000):
    """Observations lie along the last axis. All columns share one set of ranks."""
    rng = np.random.default_rng(0)

    def replicates(x):
        n = x.shape[-1]
        ranks = rng.binomial(n + 1, np.asarray(q)[..., None], (*np.shape(q), n_resamples))
        return np.sort(x).take(ranks - 1, axis=-1, mode="clip")

    effects = replicates(treatment) - replicates(control)
    return np.quantile(effects, [0.025, 0.975], axis=-1, overwrite_input=True)


def arms(*shape):
    """Lognormal latencies, 1% slower in the treatment."""
    rng = np.random.default_rng(0)
    return rng.lognormal(0, 1, shape), rng.lognormal(0.01, 1, shape)
