import os
import sys

from pipeline.cli import INTERRUPTED, main

if __name__ == "__main__":
    status = main(sys.argv[1:])
    if status == INTERRUPTED:
        # All is stored and stopped. Ray's exit hooks can crash if it was caught while starting.
        sys.stderr.flush()
        os._exit(status)
    sys.exit(status)
