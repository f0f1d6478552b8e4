import sys
from pathlib import Path

# `python -m` puts the working folder first, where a user's common.py would shadow ours.
if not sys.flags.safe_path and Path(sys.path[0]) != Path(__file__).parent.parent:
    del sys.path[0]

from sppc.cli import main

main()
