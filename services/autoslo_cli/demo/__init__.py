"""`autoslo demo`: the same arrivals, really run under AutoSLO and on two fixed fleets."""
