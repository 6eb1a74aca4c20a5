"""``python -m beam_moments_pipelines`` is the ``beam-moments`` command."""

import sys

from beam_moments_pipelines.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
