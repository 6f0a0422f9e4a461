"""The latency predictor: Stage and Iconq+."""
