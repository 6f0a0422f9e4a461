"""Query logs in and out."""
