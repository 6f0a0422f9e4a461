"""A small real warehouse on one machine: PostgreSQL and Valkey from pip wheels."""
