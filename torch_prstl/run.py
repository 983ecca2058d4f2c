"""`python -m torch_prstl.run +mission=search`: see docs/running.md."""

import gc
import sys

from torch_prstl.cli.command import main

if __name__ == "__main__":
    gc.freeze()  # the libraries' objects need not be walked at every collection, nor anything at the exit
    status = main(sys.argv[1:])
    gc.freeze()
    sys.exit(status)
