"""Cluster providers and database connections."""
