"""Shared state in Redis. The only package that knows a key."""
