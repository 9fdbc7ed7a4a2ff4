import sys

from bqfpf.cli.main import launch

sys.exit(launch())
