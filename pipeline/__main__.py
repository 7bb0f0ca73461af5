import gc
import os
import sys

from pipeline.cli import main

if __name__ == "__main__":
    gc.set_threshold(20_000)  # importing makes many objects, and no garbage
    status = main(sys.argv[1:])
    try:
        sys.stdout.flush()
    except BrokenPipeError:  # or Python would complain of it on its way out
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    gc.freeze()  # collecting all that pandas has imported would take a while, for nothing
    sys.exit(status)
