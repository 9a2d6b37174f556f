"""Own the private folder of one call from MATLAB, run its command, and leave nothing behind.

MATLAB starts this script, which makes the folder and goes on in the background. They talk through files there:

    order.json, go  from MATLAB: Python's arguments and working folder, then the sign that the order is whole
    output, status  to MATLAB: all that the command prints, then its exit status
    pulse           to MATLAB: grows while this process lives
    stop            from MATLAB: end the command and remove the folder. MATLAB's death has the same effect.

It needs only the standard library, because it also runs the installation.
"""

import json
import os
import shutil
import signal
import subprocess
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

POLL_SECONDS = 0.02
PULSE_SECONDS = 1.0
GRACE_SECONDS = 4.0


def spawn(arguments: list[str], folder: str, output: int) -> "subprocess.Popen[bytes]":
    """Without a window, and out of reach of the terminal's Ctrl-C, so that only `stop` ends it."""
    return subprocess.Popen(
        [sys.executable, *arguments],
        cwd=folder,
        env=os.environ | {"PYTHONIOENCODING": "utf-8", "PYTHONUNBUFFERED": "1"},
        stdin=subprocess.DEVNULL,
        stdout=output,
        stderr=output,
        start_new_session=True,
        creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
    )


def liveness_check(process_id: int) -> Callable[[], bool]:
    if sys.platform == "win32":
        import _winapi

        try:
            handle = _winapi.OpenProcess(_winapi.SYNCHRONIZE, False, process_id)
        except OSError:
            return lambda: True
        return lambda: _winapi.WaitForSingleObject(handle, 0) == _winapi.WAIT_TIMEOUT

    def is_alive() -> bool:
        try:
            os.kill(process_id, 0)
        except OSError:
            return False
        return True

    # A process that cannot be seen from here, as from inside a container, is taken to live.
    return is_alive if process_id > 0 and is_alive() else lambda: True


def watch(job: Path, is_owner_alive: Callable[[], bool]) -> None:
    command, last_pulse = None, -PULSE_SECONDS
    try:
        while is_owner_alive() and job.is_dir() and not (job / "stop").exists():
            if command is None and (job / "go").exists():
                order = json.loads((job / "order.json").read_bytes())
                with (job / "output").open("wb") as output:
                    command = spawn(order["arguments"], order["folder"], output.fileno())
            if command is not None and command.poll() is not None and not (job / "status").exists():
                (job / "status.part").write_text(str(command.returncode))
                (job / "status.part").rename(job / "status")
            if time.monotonic() - last_pulse >= PULSE_SECONDS:
                last_pulse = time.monotonic()
                with suppress(OSError), (job / "pulse").open("ab") as pulse:
                    pulse.write(b".")
            time.sleep(POLL_SECONDS)
    finally:
        if command is not None:
            end(command, job)
        remove(job)


def end(command: "subprocess.Popen[bytes]", job: Path) -> None:
    """Our own commands watch for `stop` and take back half-written results. Windows has no signal for that."""
    with suppress(OSError):
        (job / "stop").touch()
    try:
        command.wait(GRACE_SECONDS)
    except subprocess.TimeoutExpired:
        command.kill()
        command.wait()


def remove(job: Path) -> None:
    """On Windows, a virus scanner can hold a file for a moment."""
    deadline = time.monotonic() + GRACE_SECONDS
    shutil.rmtree(job, ignore_errors=True)
    while job.exists() and time.monotonic() < deadline:
        time.sleep(POLL_SECONDS)
        shutil.rmtree(job, ignore_errors=True)


def start(job: Path) -> str:
    """Why the folder could not be made, or nothing."""
    try:
        job.mkdir(mode=0o700)
    except OSError as error:
        return error.strerror or str(error)
    spawn([__file__, "watch"], str(job.parent), subprocess.DEVNULL)
    return ""


def main() -> None:
    job = Path(os.environ["MMU_BRIDGE_JOB"])
    if sys.argv[1:] == ["watch"]:
        signal.signal(signal.SIGTERM, signal.default_int_handler)
        watch(job, liveness_check(int(os.environ["MMU_BRIDGE_JOB_OWNER"])))
    else:
        print("mmu-bridge:" + json.dumps({"fault": start(job), "folder": os.path.realpath(job)}))


if __name__ == "__main__":
    main()
