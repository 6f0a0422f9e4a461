"""The paper's published results (Markakis and Kraska), each a violation rate and dollars."""

# Table 2, by (λ, κ, fleet): round robin.
ROUND_ROBIN = {
    (0.1, 4, (32, 16)): (0.0269, 15.78),
    (0.1, 4, (16, 16)): (0.0976, 10.40),
    (0.1, 2, (32, 16)): (0.0842, 15.78),
    (0.1, 2, (16, 16)): (0.2088, 10.57),
    (0.2, 4, (32, 16)): (0.1414, 7.92),
    (0.2, 4, (16, 16)): (0.3064, 5.41),
    (0.2, 2, (32, 16)): (0.1919, 8.13),
    (0.2, 2, (16, 16)): (0.4512, 5.48),
}

# Table 4, by (λ, κ, fleet): No-Op.
NO_OP = {
    (0.1, 4, (8,)): (0.9697, 4.56),
    (0.1, 4, (16,)): (0.2896, 5.31),
    (0.1, 2, (8,)): (0.9865, 4.71),
    (0.1, 2, (16,)): (0.4882, 5.24),
    (0.2, 4, (8,)): (0.9899, 4.13),
    (0.2, 4, (16,)): (0.8114, 3.71),
    (0.2, 2, (8,)): (0.9966, 4.16),
    (0.2, 2, (16,)): (0.9495, 3.65),
}

# Figure 7, by (day, κ): each system's end-to-end result. From the authors' measurements.
END_TO_END = {
    ("May 27", 4): {"autoslo": (0.097, 49.25), (64,): (0.063, 57.01), (32, 32): (0.034, 51.55)},
    ("May 27", 2): {"autoslo": (0.092, 74.89), (64,): (0.166, 57.01), (32, 32): (0.134, 51.55)},
    ("April 15", 4): {"autoslo": (0.075, 45.82), (64,): (0.033, 64.56), (32, 32): (0.029, 58.92)},
    ("April 15", 2): {"autoslo": (0.055, 68.01), (64,): (0.135, 64.56), (32, 32): (0.102, 58.92)},
}

# The mean change in violation rate and cost against each experiment's baseline: tables 2 to 5.
CHANGES = {
    "router": {"Stage + cost": (-0.243, -0.193), "paper, SLOs halved": (-0.478, -0.129)},
    "size_selector": {
        "horizontal": (-0.427, 0.110),
        "vertical": (-0.836, 0.091),
        "paper, SLOs halved": (-0.937, 0.118),
    },
    "trigger": {
        "Queue@32": (-0.410, 0.351),
        "observed only": (-0.376, 0.433),
        "paper, SLOs halved": (-0.546, 0.641),
    },
    "tuner": {1: (-0.446, 0.118), 7: (-0.426, 0.141), 30: (-0.461, 0.153)},
}

# Section 8.2: the mean change in cost against the next best baseline.
END_TO_END_COST = -0.264
