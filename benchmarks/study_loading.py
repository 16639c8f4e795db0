"""Fuzzing of `occusk.load`, on a saved model of each kind, with caps on time and memory (Linux).

python benchmarks/study_loading.py [--share 0.2]
"""

import resource
import signal
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

from harness import run_parts, show

ROOT = Path(__file__).parents[1]
sys.path.insert(0, str(ROOT))


def fuzzing(share):
    from tests.storage.fuzzing import outcomes

    resource.setrlimit(resource.RLIMIT_AS, (3 * 10**9,) * 2)
    paths, counts = sorted((ROOT / "tests" / "storage" / "version_1").glob("*.occusk")), Counter()
    slowest, start = 0.0, time.perf_counter()
    with tempfile.TemporaryDirectory() as folder:
        for outcome in outcomes(paths, int(10_000 * share), Path(folder)):
            signal.alarm(10)  # This ends the process unless the next file is done in time.
            counts[outcome] += 1
            slowest = max(slowest, -start + (start := time.perf_counter()))
    signal.alarm(0)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    rows = [
        {"damage": kind, "outcome": outcome, "files": n}
        for (kind, outcome), n in sorted(counts.items())
    ]
    show("Damaged files", rows)
    show("The cost of opening them", [{"slowest file, s": slowest, "peak MB": peak}])


if __name__ == "__main__":
    run_parts(__doc__, fuzzing)
