"""Resampling-free bootstrap intervals for quantiles and differences in quantiles."""

from quantboot import reference
from quantboot._api.compare import compare
from quantboot._api.config import show_config
from quantboot._api.difference import quantile_diff_ci
from quantboot._api.distribution import rank_distribution
from quantboot._api.one_sample import bootstrap_quantiles, quantile_ci
from quantboot._api.plot import plot
from quantboot._api.power import quantile_power
from quantboot._api.summarize import summarize
from quantboot._backends.records import register_records as _register_records
from quantboot._intervals.results import (
    ConfidenceInterval,
    DifferenceResult,
    QuantileResult,
    UnreliableIntervalWarning,
)
from quantboot._samples.clusters import Clustered
from quantboot._samples.counts import Counts
from quantboot._samples.grouped import Grouped
from quantboot._samples.histogram import Histogram
from quantboot._samples.sorted import Sorted

__version__ = "0.2.0"

__all__ = [
    "Clustered",
    "ConfidenceInterval",
    "Counts",
    "DifferenceResult",
    "Grouped",
    "Histogram",
    "QuantileResult",
    "Sorted",
    "UnreliableIntervalWarning",
    "bootstrap_quantiles",
    "compare",
    "plot",
    "quantile_ci",
    "quantile_diff_ci",
    "quantile_power",
    "rank_distribution",
    "reference",
    "show_config",
    "summarize",
]

_register_records()  # so that JAX can load an exported function before any call is made
