"""Values that come in correlated groups, such as the events of one user."""

from typing import Any

from quantboot._samples.base import Container


class Clustered(Container):
    """A sample whose values are correlated within clusters, such as the events of each user.

    The interval is widened by the design effect at each quantile, which takes O(N) and no
    resampling. It is a large-sample approximation, so `reliable` is False with fewer than 40
    clusters (72 for p95, and 368 for p99), or with sizes so uneven that they weigh as under 20.

    Parameters
    ----------
    values : array_like
        The observations.
    ids : array_like
        The cluster of each, in any order: integers or strings on NumPy, and integer codes on
        other backends. They have the shape of `values`, or are 1-D and serve every column.
        A value whose id is missing counts as NaN.

    Notes
    -----
    Clusters are taken to be independent, and so are the arms unless `paired`. The methods
    supported are ``"binomial"`` and ``"order-statistic"``, without ``simultaneous``.

    Examples
    --------
    >>> import numpy as np, quantboot as qb
    >>> users = np.repeat(np.arange(100), 10)
    >>> low, high = qb.quantile_ci(qb.Clustered(users * 1.0, users)).confidence_interval
    >>> print(low, high)
    39.0 60.0
    """

    _arrays = ("values", "ids")

    def __init__(self, values: Any, ids: Any) -> None:
        self.values, self.ids = values, ids
