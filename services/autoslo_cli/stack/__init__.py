"""The local stack: all of AutoSLO on one machine, as real processes."""
