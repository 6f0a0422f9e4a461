"""The autoscaler service."""
