"""The state that a running query carries from one prediction to the next.

It is the network's vectors, and then the version of the model that wrote them. A model rebuilds
any state that is not its own, so callers can store states blindly, and give zeros for none.
"""

import numpy as np

from autoslo_core.compiler import Floats
from autoslo_core.network import STATE_PARTS

WIDTH = 32
VECTORS_WIDTH = STATE_PARTS * WIDTH
STATE_WIDTH = VECTORS_WIDTH + 2

VERSION_DIGITS = 12


def version_tag(version: str) -> Floats:
    """A float32 holds six hexadecimal digits exactly."""
    return np.array([int(version[:6], 16) + 1, int(version[6:], 16) + 1], np.float32)
