"""A process that clears up a state folder once its holder has ended, even by SIGKILL."""

import shutil
import sys
from pathlib import Path

from autoslo_warehouse.local.folder import StateFolder


def main() -> None:
    folder, fate = StateFolder(Path(sys.argv[1])), sys.argv[2]
    sys.stdin.buffer.read(1)
    folder.clear_run()
    if fate == "remove":
        shutil.rmtree(folder.path, ignore_errors=True)


if __name__ == "__main__":
    main()
