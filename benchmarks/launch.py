"""Runs a command, and writes its seconds, peak kilobytes and CPU seconds to standard error.

A child's peak memory starts from its parent's, so this parent imports next to nothing.
"""

import resource
import subprocess
import sys
import time

if __name__ == "__main__":
    start = time.perf_counter()
    try:
        subprocess.run(sys.argv[2:], stderr=subprocess.DEVNULL, timeout=float(sys.argv[1]))
        finished = 1
    except subprocess.TimeoutExpired:
        finished = 0
    used = resource.getrusage(resource.RUSAGE_CHILDREN)
    seconds, cpu = time.perf_counter() - start, used.ru_utime + used.ru_stime
    print(seconds, used.ru_maxrss, finished, cpu, file=sys.stderr)
