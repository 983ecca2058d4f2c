"""`python -m torch_prstl.check_gpu`: see docs/performance.md."""

import sys

from torch_prstl.cli.gpu_report import main

if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
