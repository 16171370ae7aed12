"""A script for tests to kill: python driver.py FOLDER WORKERS.

Each trial notes its start in FOLDER/started. From the fifth on they wait for FOLDER/go.
"""

import functools
import os
import signal
import sys
import time
from pathlib import Path

import tumatch_jax as tm


def trial(seed, k, folder):
    (folder / "started" / f"{k}-{os.getpid()}").touch()
    deadline = time.monotonic() + 60
    while k >= 4 and not (folder / "go").exists() and time.monotonic() < deadline:
        time.sleep(0.02)
    return {"value": seed / 7 + k}


signal.signal(signal.SIGINT, signal.default_int_handler)  # background jobs inherit "ignore"
folder, workers = Path(sys.argv[1]), int(sys.argv[2]) or None
bound = functools.partial(trial, folder=folder)
table = tm.sweep(bound, {"k": range(8)}, workers=workers, store=folder / "store")
assert "jax" not in sys.modules
table.to_csv(folder / "table.csv", index=False)
