"""The evaluation's workloads. Each is a pair of arrays: arrival times, and TPC-DS templates."""

import numpy as np

TEMPLATES = 99
COMPRESSION = 6
DAY_S = 86_400

# Queries per hour on the paper's two test days, both Mondays. From the AutoSLO authors'
# measurements (Markos Markakis, MIT licence), derived from Amazon's Redset (CC BY-NC 4.0).
HOURLY = {
    "May 27": "4 7 4 7 7 4 20 13 6 48 75 144 205 57 93 78 215 130 80 14 106 16 45 14",
    "April 15": "4 4 10 5 13 7 19 63 15 57 82 138 161 175 98 107 93 19 36 68 37 66 68 11",
}


def _shuffled_templates(random):
    return random.permutation(np.repeat(np.arange(TEMPLATES), 3))


def base_workload(rate, seed):
    """The paper's BaseWorkload(λ): three copies of each template, with Poisson arrivals."""
    random = np.random.default_rng([seed, 2])
    templates = _shuffled_templates(random)
    return np.cumsum(random.exponential(1 / rate, len(templates))), templates


def phased_workload(calm_queries, burst_rate, seed):
    """Section 8.3.2: some queries at λ = 0.05, then ten at a higher rate, and so on."""
    random = np.random.default_rng([seed, 3])
    templates = _shuffled_templates(random)
    calm = np.arange(len(templates)) % (calm_queries + 10) < calm_queries
    return np.cumsum(random.exponential(np.where(calm, 1 / 0.05, 1 / burst_rate))), templates


def _hourly(day):
    return np.array(HOURLY[day].split(), float)


def _bursty_day(counts, random):
    """Bursts at uniform times in each hour, tuned to the real days' gaps after compression:
    median 0.19 s, mean 10.1 s, coefficient of variation 3.75."""
    times = []
    for hour, count in enumerate(counts):
        while count > 0:
            burst = min(count, random.geometric(0.27))
            gaps_s = COMPRESSION * random.lognormal(np.log(0.11), 1.2, burst)
            times.extend((hour + random.random()) * 3600 + np.cumsum(gaps_s))
            count -= burst
    arrival_s = np.sort(np.minimum(times, DAY_S - 1))
    return arrival_s, random.integers(0, TEMPLATES, len(arrival_s))


def month(day, seed, days=30):
    """The days before a test day, oldest first, and then the test day, in uncompressed seconds
    from each midnight.

    The test day has the real hourly counts. Each earlier day is a random blend of the two real
    days, so none is a copy of the test day, with noise by day and by hour. Weekends are quieter.
    """
    random = np.random.default_rng([seed, 4, list(HOURLY).index(day)])
    test_day = _bursty_day(_hourly(day).astype(int), random)
    history = []
    for back in range(1, days + 1):
        blend = random.random()
        shape = blend * _hourly("May 27") + (1 - blend) * _hourly("April 15")
        level = (0.5 if back % 7 in (1, 2) else 1) * random.lognormal(0, 0.15)
        counts = random.poisson(shape * level * random.lognormal(-0.08, 0.4, 24))
        history.append(_bursty_day(counts, random))
    return [*reversed(history), test_day]
