"""A script that starts Ray's host, or a private Ray's worker, on this very copy of pilotcore."""

import runpy
import sys
from pathlib import Path

if __name__ == "__main__":
    home = Path(__file__).parents[3]
    sys.path = [each for each in sys.path if Path(each) != Path(__file__).parent]
    if str(home) not in sys.path:
        sys.path.insert(0, str(home))
    if sys.argv[1] == "host":
        from pipeline.driver.pools.host import main

        main(*sys.argv[2:])
    else:
        # Ray's own launcher would import Ray once more, and pass Python's path to a shell unquoted.
        ours = ("--serialized-runtime-env-context", "--language", "-s", "-S")
        sys.argv = [each for each in sys.argv[1:] if each.partition("=")[0] not in ours]
        runpy.run_path(sys.argv[0], run_name="__main__")
