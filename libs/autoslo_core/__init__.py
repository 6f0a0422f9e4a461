"""Every decision. No I/O and no clock: state and `now_s` go in, a decision comes out."""
