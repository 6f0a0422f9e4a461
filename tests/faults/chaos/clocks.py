"""Wall clocks that differ between processes, and jump. It takes Linux and a C compiler."""

import shutil
import struct
import subprocess
import sys
from pathlib import Path

CAN_SHIFT = sys.platform == "linux" and shutil.which("cc") is not None


class Clocks:
    def __init__(self, folder):
        self._folder, self._library = folder, folder / "shifted_clock.so"
        self.shifts_s = {}
        if CAN_SHIFT:
            source = Path(__file__).with_name("shifted_clock.c")
            subprocess.run(
                ["cc", "-shared", "-fPIC", "-o", self._library, source, "-ldl"], check=True
            )

    def variables(self, name, shift_s=0):
        """The environment that gives a process the clock of this name."""
        if not CAN_SHIFT:
            return {}
        if name not in self.shifts_s:
            self.shifts_s[name] = 0
            (self._folder / f"{name}.clock").touch()
            self.jump(name, shift_s)
        clock = self._folder / f"{name}.clock"
        return {"LD_PRELOAD": str(self._library), "SHIFTED_CLOCK": str(clock)}

    def jump(self, name, by_s):
        self.shifts_s[name] += by_s
        with (self._folder / f"{name}.clock").open("r+b") as file:
            file.write(struct.pack("q", self.shifts_s[name]))
