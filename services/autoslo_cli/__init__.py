"""The `autoslo` command, the local stack and the reports."""
