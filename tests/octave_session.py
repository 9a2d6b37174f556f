"""Running the MATLAB functions in Octave, and the command line beside them."""

import json
import os
import subprocess
import sys
import time
from pathlib import Path

from scipy.io import loadmat
from warm_process import command

ROOT = Path(__file__).resolve().parents[1]
HELPERS = ROOT / "tests" / "matlab" / "helpers"


class Session:
    """A working folder, with its own folders for temporary files and for what helpers/sitecustomize.py records."""

    def __init__(self, program, folder):
        self.program, self.folder = program, folder
        self.temp, self.seen = folder / "temp", folder / "seen"
        self.functions = ROOT / "matlab"
        for path in (self.temp, self.seen, folder / "home"):
            path.mkdir()
        self.environment = os.environ | {
            "MMU_BRIDGE_PYTHON": sys.executable,
            "TMPDIR": str(self.temp),
            "HOME": str(folder / "home"),
            "PYTHONPATH": str(HELPERS),
            "SEEN": str(self.seen),
            "LC_ALL": "C.UTF-8",
        }
        for name in ("VIRTUAL_ENV", "CONDA_PREFIX"):
            self.environment.pop(name, None)

    def start(self, code, **environment):
        """`code` finds the phantom's variables loaded, and leaves its findings in the struct `out`."""
        (self.folder / "script.m").write_text(
            f"crash_dumps_octave_core(false); addpath({quoted(self.functions)}, {quoted(HELPERS)});\n"
            f"load({quoted(ROOT / 'fixtures' / 'phantom.mat')}); out.ran = true;\n{code}\n"
            f"save('-v6', {quoted(self.folder / 'out.mat')}, 'out');\n",
            encoding="utf-8",
        )
        return subprocess.Popen(
            [self.program, "--norc", "--quiet", "--no-history", "script.m"],
            cwd=self.folder,
            env=self.environment | {name: str(value) for name, value in environment.items()},
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            encoding="utf-8",
            errors="replace",
        )

    def run(self, code, **environment):
        with self.start(code, **environment) as process:
            try:
                self.output = process.communicate(timeout=600)[0]
            finally:
                process.kill()
        assert process.returncode == 0, self.output[-4000:]
        assert not self.leftovers()
        return loadmat(self.folder / "out.mat", simplify_cells=True)["out"]

    def leftovers(self):
        return list(self.temp.glob("mmu-bridge*"))

    def jobs(self):
        """For each call so far, what its Python process found, and a copy of its folder."""
        return [
            json.loads(path.read_text()) | {"copy": path.with_suffix("")} for path in sorted(self.seen.glob("*.json"))
        ]

    def command(self, *arguments, status=0):
        done = command(*arguments, cwd=self.folder)
        assert done.returncode == status, done.stderr
        return done.stdout

    def optimized(self, *arguments, status=0):
        """weights.mat as the command line writes it."""
        self.command("optimize", *arguments, "--out", "cli", "--no-report", "--force", status=status)
        return loadmat(self.folder / "cli" / "weights.mat", simplify_cells=True)


def quoted(text):
    return "'" + str(text).replace("'", "''") + "'"


def wait_until(condition, seconds=30):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)
