"""Fleets and predictions written out by hand."""

import numpy as np

from autoslo_core.compiler import records
from autoslo_core.fleet import RUNNING
from autoslo_core.predictions import empty_predictions


def running(*queries, scale=0.1):
    """Each query is (arrival_s, predicted_s, slo_s)."""
    arrival_s, predicted_s, slo_s = np.array(queries, float).T
    return records(
        RUNNING,
        len(queries),
        arrival_s=arrival_s,
        slo_s=slo_s,
        isolated_s=predicted_s,
        predicted_s=predicted_s,
        forecast_location=np.log(predicted_s),
        forecast_scale=scale,
        hazard_location=np.log(predicted_s),
        hazard_scale=scale,
    )


def predicted(fleet, *latencies_s, scale=0.1, isolated_s=None):
    """For each cluster: the new latency of each running query, and then the arriving one's."""
    predictions = empty_predictions(fleet)
    for c, row in enumerate(latencies_s):
        predictions.heads[c, : len(row), 0::2] = np.log(row)[:, None]
        predictions.heads[c, : len(row), 1::2] = scale
        predictions.isolated_s[c] = isolated_s[c] if isolated_s else row[-1]
    return predictions
