"""Commands in processes of their own, forked from one that has already loaded the libraries and kernels."""

import multiprocessing
import os
import subprocess
import sys
import tempfile
from importlib import import_module
from pathlib import Path


def command(*arguments, cwd=None, env=None, preexec_fn=None):
    """With `env` or `preexec_fn`, Python starts afresh, as they must act before it does."""
    line = [sys.executable, "-m", "mmu_bridge", *map(str, arguments)]
    if env or preexec_fn or "forkserver" not in multiprocessing.get_all_start_methods():
        return subprocess.run(line, capture_output=True, text=True, cwd=cwd, env=env, preexec_fn=preexec_fn)
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["warm_server"])
    with tempfile.TemporaryDirectory() as folder:
        streams = Path(folder, "out"), Path(folder, "err")
        child = context.Process(target=_run, args=(line[3:], cwd or Path.cwd(), dict(os.environ), streams))
        _start(child)
        child.join()
        return subprocess.CompletedProcess(line, child.exitcode, *(own.read_text() for own in streams))


def _start(child):
    """The server finds warm_server.py only by the variable, since it ignores the path that it is sent."""
    before = dict(os.environ)
    os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [str(Path(__file__).parent), before.get("PYTHONPATH")]))
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    try:
        child.start()
    finally:
        os.environ.clear()
        os.environ.update(before)


def _run(arguments, cwd, environment, streams):
    os.chdir(cwd)
    os.environ.clear()
    os.environ.update(environment)
    tempfile.tempdir = None
    for number, path in enumerate(streams, 1):
        os.dup2(os.open(path, os.O_WRONLY | os.O_CREAT), number)
    sys.argv = ["mmu-bridge", *arguments]
    import_module("mmu_bridge.cli").main()
