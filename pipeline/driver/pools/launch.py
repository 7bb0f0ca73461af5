"""A script that starts a helper process on this very copy of pilotcore."""

import gc
import os
import runpy
import sys
import time
from pathlib import Path

if __name__ == "__main__":
    gc.set_threshold(100_000)  # importing makes many objects, and no garbage
    home = Path(__file__).parents[3]
    sys.path = [each for each in sys.path if Path(each) != Path(__file__).parent]
    if str(home) not in sys.path:
        sys.path.insert(0, str(home))
    if sys.argv[1] == "host":
        from pipeline.driver.pools.host import main

        main(*sys.argv[2:])
    elif sys.argv[1] == "compile":
        from pipeline.driver.compiling import main as compile_kernels

        compile_kernels()
    elif sys.argv[1].startswith("pipeline."):
        __import__("importlib").import_module(sys.argv[1]).main(*sys.argv[2:])
    elif sys.argv[1] == "idle":
        parent = os.getppid()
        while os.getppid() == parent:
            time.sleep(1)
    else:
        # Ray's own launcher would import Ray once more, and pass Python's path to a shell unquoted.
        ours = ("--serialized-runtime-env-context", "--language", "-s", "-S")
        sys.argv = [each for each in sys.argv[1:] if each.partition("=")[0] not in ours]
        runpy.run_path(sys.argv[0], run_name="__main__")
