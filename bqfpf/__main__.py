import sys

from bqfpf.cli.main import main

sys.exit(main())
