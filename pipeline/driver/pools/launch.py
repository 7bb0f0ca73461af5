"""A script that starts a helper process on this very copy of pilotcore.

`python -P launch.py pipeline.MODULE ARGUMENT…` calls that module's `main(ARGUMENT…)`.
Any other command line is that of a worker of the private Ray.
"""

import gc
import runpy
import sys
from importlib import import_module
from pathlib import Path

if __name__ == "__main__":
    gc.set_threshold(100_000)  # importing makes many objects, and no garbage
    home = Path(__file__).parents[3]
    sys.path = [entry for entry in sys.path if Path(entry) != Path(__file__).parent]
    if str(home) not in sys.path:
        sys.path.insert(0, str(home))
    if sys.argv[1].startswith("pipeline."):
        import_module(sys.argv[1]).main(*sys.argv[2:])
    else:
        # Ray's own launcher would import Ray once more, and pass Python's path to a shell unquoted.
        ours = ("--serialized-runtime-env-context", "--language", "-s", "-S")
        sys.argv = [word for word in sys.argv[1:] if word.partition("=")[0] not in ours]
        runpy.run_path(sys.argv[0], run_name="__main__")
