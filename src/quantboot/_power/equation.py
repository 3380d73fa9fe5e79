"""The equation between effect, size and power, solved for each of them, in NumPy.

The estimate of a difference is about normal, with a standard error that falls as 1 / sqrt(n). If
the true difference is d standard errors, a two-sided test has power Phi(d - z) + Phi(-d - z).
"""

from typing import NamedTuple

import numpy as np

from quantboot._backends.random import scipy_special
from quantboot._settings import Settings
from quantboot._types import Array


class Experiment(NamedTuple):
    """Its arrays broadcast against each other, and against the effects, sizes and powers."""

    settings: Settings
    #: The control's quantile, and its standard error times the square root of the sample size.
    control: Array
    deviation: Array
    #: The treatment's size over the control's.
    ratio: float

    def power(self, effect: Array, n: Array) -> Array:
        return self._power_at(self._standardised(effect) * np.sqrt(n))

    def size(self, effect: Array, power: Array) -> Array:
        return np.ceil((self._distance_for(power) / self._standardised(effect)) ** 2)

    def effect(self, n: Array, power: Array) -> Array:
        """Positive, unless the test looks only for a fall."""
        sign = -1 if self.settings.alternative == "less" else 1
        step = self._distance_for(power) * self.deviation / np.sqrt(n)
        if not self.settings.relative:
            return sign * step * np.sqrt(1 + 1 / self.ratio)
        # A lift changes the treatment's standard error too, which makes the equation quadratic.
        k = (step / self.control) ** 2
        a, half_b = 1 - k / self.ratio, sign * np.sign(self.control) * k / self.ratio
        denominator = np.sqrt(half_b**2 + a * k * (1 + 1 / self.ratio)) - half_b
        return sign * np.where(denominator > 0, k * (1 + 1 / self.ratio) / denominator, np.inf)

    def _standardised(self, effect: Array) -> Array:
        """The difference in standard errors, were the control's size 1."""
        difference, stretch = effect, 1.0
        if self.settings.relative:  # the treatment is taken to be the control, rescaled
            difference, stretch = effect * np.abs(self.control), 1 + effect * np.sign(self.control)
        return difference / (self.deviation * np.sqrt(1 + stretch**2 / self.ratio))

    def _power_at(self, distance: Array) -> Array:
        finds_rise, finds_fall = self.settings.sides
        normal_cdf, z = scipy_special().ndtr, self.settings.z
        return finds_rise * normal_cdf(distance - z) + finds_fall * normal_cdf(-distance - z)

    def _distance_for(self, power: Array) -> Array:
        """How many standard errors from zero a difference must lie, found by bisection."""
        sign = -1 if self.settings.alternative == "less" else 1
        low, high = np.zeros_like(power), np.full_like(power, 40.0)
        for _ in range(60):
            middle = (low + high) / 2
            is_enough = self._power_at(sign * middle) >= power
            low, high = np.where(is_enough, low, middle), np.where(is_enough, middle, high)
        return high
