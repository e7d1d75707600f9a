"""Compiling exported loops, many to a program, and running them through their public interface."""

import functools
import os
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pytest

WARNINGS = ["-pedantic", "-Wall", "-Wextra", "-Werror", "-Wconversion", "-Wshadow"]
SANITIZERS = ["-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all"]

_PRELUDE = """
#include <stdio.h>
#include <string.h>
static FILE *given, *found;
static int get(double *to, size_t n) { return fread(to, sizeof *to, n, given) == n; }
static void put(double value) { fwrite(&value, sizeof value, 1, found); }
"""
# The state is filled with rubbish first, so a reset has to clear all that matters.
_MONITOR = """
#include "{n}.c"
static int drive_{n}_step(void) {{
    static {n}_state state;
    double y[{m}], u[{p} + 1];
    int i;
    memset(&state, 0x7f, sizeof state);
    {n}_reset(&state);
    while (get(y, {m}) && get(u, {p})) {{
        put({n}_step(&state, y, {p} ? u : NULL));
        for (i = 0; i < {tests}; i++) put((double)state.statistic[i]);
        for (i = 0; i < {tests}; i++) put((double)state.threshold[i]);
    }}
    return 0;
}}
static int drive_{n}_selftest(void) {{
    static {n}_{lent} lent;
    put({n}_{selftest}(&lent));
    return 0;
}}
"""
_GUARD = """
static int drive_{n}_guard(void) {{
    static {n}_guard guard;
    double y[{m}], aim[{m}], u[{p}], early[{p}], x[{states}];
    int i;
    memset(&guard, 0x7f, sizeof guard);
    if (!get(x, {states})) return 1;
    {n}_guard_reset(&guard, x);
    while (get(y, {m}) && get(aim, {m})) {{
        {aim}
        {early}
        put({n}_guard_step(&guard, y, u));
        put({n}_guard_mode(&guard));
        {n}_guard_estimate(&guard, x);
        for (i = 0; i < {p}; i++) put(u[i]);
        for (i = 0; i < {states}; i++) put(x[i]);
        if ({ahead} && memcmp(early, u, sizeof u)) return 1;
    }}
    return 0;
}}
"""


def compiler(*names):
    for name in names or (os.environ.get("CC", "gcc"), "clang", "cc"):
        if found := shutil.which(name):
            return found
    pytest.skip(f"needs a compiler: {' or '.join(names or ('gcc', 'clang'))}")


def call(*command):
    return subprocess.run(list(map(str, command)), capture_output=True, text=True, timeout=300)


def build(*arguments):
    done = call(compiler(), "-std=c99", *WARNINGS, *arguments)
    assert done.returncode == 0 and not done.stderr, done.stderr[:3000]


@functools.cache
def sanitizers():
    """Their flags, where they work."""
    with tempfile.TemporaryDirectory() as folder:
        source, program = Path(folder, "probe.c"), Path(folder, "probe.exe")
        source.write_text("int main(void) { return 0; }\n", encoding="utf-8")
        built = call(compiler(), *SANITIZERS, source, "-o", program).returncode == 0
        return SANITIZERS if built and call(program).returncode == 0 else []


class Compiled:
    """One program for these exports, which were all written to one folder."""

    def __init__(self, exports, *flags):
        self.exports = {each.name: each for each in exports}
        self.folder, parts, jobs = exports[0].source.parent, [_PRELUDE], []
        for each in exports:
            n, model = each.name, each.model
            ahead = f"{n}_guard_next_input" in each.header_text
            parts.append(
                (_MONITOR + _GUARD * bool(each.guard)).format(
                    n=n,
                    m=len(model.outputs),
                    p=len(model.inputs),
                    states=len(model.states),
                    tests=len(each.tests),
                    lent="guard" if each.guard else "state",
                    selftest="guard_selftest" if each.guard else "selftest",
                    aim=f"{n}_guard_setpoint(&guard, aim);" * bool(model.setpoint),
                    early=f"{n}_guard_next_input(&guard, early);" * ahead,
                    ahead=int(ahead),
                )
            )
            jobs += [f"{n}_{job}" for job in ("step", "selftest", *["guard"] * bool(each.guard))]
        parts += ["int main(int count, char **words) {", "int code = count;"]
        parts += ['given = fopen(words[2], "rb"); found = fopen(words[3], "wb");']
        parts += [f'if (!strcmp(words[1], "{job}")) code = drive_{job}();' for job in jobs]
        parts += ["fclose(given); fclose(found); return code; }\n"]
        source, self.program = self.folder / "_driver.c", self.folder / "_driver.exe"
        source.write_text("\n".join(parts), encoding="utf-8")
        build(*flags, source, "-o", self.program, "-lm")

    def _run(self, job, *values):
        given, found = self.folder / "given.bin", self.folder / "found.bin"
        given.write_bytes(b"".join(np.array(each, float).tobytes() for each in values))
        done = call(self.program, job, given, found)
        assert done.returncode == 0 and not done.stderr, done.stderr[:3000]
        return np.fromfile(found)

    def selftest(self, name):
        return int(self._run(f"{name}_selftest")[0])

    def steps(self, name, y, u):
        """By step: what it returned, the statistics and the thresholds."""
        rows = self._run(f"{name}_step", np.hstack([y, u])).reshape(len(y), -1)
        return rows[:, 0].astype(int), *np.hsplit(rows[:, 1:], 2)

    def guarded(self, name, start, y, setpoint):
        """By step: what it returned, the mode, the command and the estimate."""
        rows = self._run(f"{name}_guard", start, np.hstack([y, setpoint])).reshape(len(y), -1)
        return *rows[:, :2].T.astype(int), *np.hsplit(rows[:, 2:], [-len(start)])
