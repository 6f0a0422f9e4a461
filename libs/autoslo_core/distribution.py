"""The log-logistic distribution of latency that both of Iconq+'s heads give.

Its median is exp(location), and P(latency > t) = 1 / (1 + exp((ln t − location) / scale)).
"""

import math

from autoslo_core.compiler import inner

# A simulated query that ends at this much hazard takes the median path.
MEDIAN_HAZARD = math.log(2)

# Keeps exp() finite whatever a model says. e^20 seconds is 15 years.
_MAX_LOG_S = 20.0


@inner
def median_s(location: float) -> float:
    return math.exp(min(float(location), _MAX_LOG_S))


@inner
def cumulative_hazard(location: float, scale: float, elapsed_s: float) -> float:
    """−ln P(latency > elapsed_s)."""
    if elapsed_s <= 0:
        return 0.0
    z = (math.log(elapsed_s) - location) / scale
    return z if z > 30 else math.log1p(math.exp(z))


@inner
def latency_at_hazard(location: float, scale: float, hazard: float) -> float:
    """The inverse of `cumulative_hazard`."""
    z = hazard if hazard > 30 else math.log(math.expm1(hazard))
    return median_s(location + scale * z)


@inner
def miss_chance(location: float, scale: float, elapsed_s: float, slo_s: float) -> float:
    """P(latency > slo_s, given that the query is still running after elapsed_s)."""
    if elapsed_s >= slo_s:
        return 1.0
    so_far = cumulative_hazard(location, scale, elapsed_s)
    return math.exp(so_far - cumulative_hazard(location, scale, slo_s))
