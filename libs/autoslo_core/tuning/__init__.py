"""The Policy Tuner (paper, section 7). `policy_tuner.py` has the run as a whole."""
