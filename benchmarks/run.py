"""The main job, as a whole process."""

import tempfile

from measure import stealthbound

with tempfile.TemporaryDirectory() as out:
    result = stealthbound("certify", "ttc", "--out", out, runs=5)
print(f"certify ttc: {result.data['verdict']}, {result.seconds:.2f} s, {result.megabytes:.0f} MB")
