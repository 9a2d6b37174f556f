"""Finding and installing the Python side, and finding the functions from Python."""

import os
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest
from octave_session import ROOT, quoted


def script(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(f"#!/bin/sh\n{text}\n")
    path.chmod(0o755)
    return path


def files_in(folder):
    return {str(p.relative_to(folder)): p.read_bytes() for p in folder.rglob("*.*") if "__pycache__" not in p.parts}


def test_matlab_path_in_a_checkout(octave):
    assert octave.command("matlab-path") == f"{ROOT / 'matlab'}\n"


def test_says_what_is_wrong_with_an_interpreter(octave):
    shadows = {
        "old": ("sitecustomize.py", "import sys; sys.version_info, sys.version = (3, 8), '3.8.10 (default)'"),
        "other": ("mmu_bridge/cli/matlab.py", "PROTOCOL = 0"),
        "broken": ("h5py.py", "raise OSError('DLL load failed')"),
        "crashing": ("numpy.py", "raise SystemError('bad build')"),
    }
    for name, (file, text) in shadows.items():
        script(octave.folder / name / "python", f'PYTHONPATH="{octave.folder / name}" exec "{sys.executable}" "$@"')
        (octave.folder / name / file).parent.mkdir(parents=True, exist_ok=True)
        (octave.folder / name / file).write_text(text)
    (octave.folder / "other" / "mmu_bridge" / "__init__.py").write_text("__version__ = '9.9'")
    script(octave.folder / "bare" / "python", f'exec "{sys.executable}" -S "$@"')
    names = [*shadows, "bare"]
    out = octave.run("\n".join(f"out.{n} = failure_of(@() mmu_setup('python', '{n}/python'));" for n in names))
    assert "is Python 3.8.10, but 3.11 or later is needed" in out["old"]["message"]
    assert "has mmu-bridge 9.9, which does not go with these .m files" in out["other"]["message"]
    assert "cannot load h5py: DLL load failed" in out["broken"]["message"]
    assert "SystemError: bad build" in out["crashing"]["message"]
    assert "does not have mmu-bridge installed" in out["bare"]["message"]
    assert [out[name]["identifier"] for name in names] == [*["mmu:noPython"] * 3, "mmu:pythonFailed", "mmu:noPython"]


def test_the_option_comes_first_then_the_variable_then_the_usual_places(octave):
    octave.functions = shutil.copytree(ROOT / "matlab", octave.folder / "copy" / "matlab")
    script(octave.folder / "bin" / "python3", "echo 'Python was not found'; exit 49")
    script(octave.folder / "bin" / "python", f'echo >> used; exec "{sys.executable}" "$@"')
    (octave.folder / "scipy.py").write_text("raise ImportError('the working folder must not be on sys.path')")
    out = octave.run(
        f"""
        out.variable = failure_of(@() mmu_setup());
        out.option = mmu_setup('python', {quoted(sys.prefix)});
        out.wasUsed = isfile('used');
        setenv('MMU_BRIDGE_PYTHON', ''); out.usual = mmu_setup();
        """,
        MMU_BRIDGE_PYTHON="/absent/python",
        PATH=f"{octave.folder / 'bin'}:{os.environ['PATH']}",
    )
    assert "MMU_BRIDGE_PYTHON cannot be used:\n  /absent/python does not run" in out["variable"]["message"]
    assert Path(out["option"]).parent == Path(sys.executable).parent
    assert (out["wasUsed"], (octave.folder / "used").exists(), out["usual"]) == (0, True, sys.executable)


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    source = tmp_path_factory.mktemp("source")
    for name in ("mmu_bridge", "matlab"):
        shutil.copytree(ROOT / name, source / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    build = "import setuptools.build_meta as backend; backend.build_wheel('dist')"
    subprocess.run([sys.executable, "-c", build], cwd=source, check=True, capture_output=True)
    return next((source / "dist").glob("*.whl"))


def test_installs_a_wheel_that_holds_the_functions(octave, wheel):
    """Without a network: the packages that mmu-bridge needs are lent through PYTHONPATH."""
    lent = octave.folder / "lent"
    lent.mkdir()
    for path in Path(sysconfig.get_path("purelib")).iterdir():
        if not path.name.startswith(("mmu_bridge", "__editable__", "pip")):
            (lent / path.name).symlink_to(path)
    (octave.folder / "mmu_bridge-0-py3-none-any.whl").write_text("cut short")
    settings = {"PYTHONPATH": str(lent), "PIP_NO_INDEX": "1", "PIP_NO_DEPS": "1", "PIP_NO_COMPILE": "0"}
    out = octave.run(
        f"""
        setenv('MMU_BRIDGE_PYTHON', '');
        install = @(source) mmu_setup('install', true, 'source', source, 'python', {quoted(sys.executable)});
        out.damaged = failure_of(@() install('mmu_bridge-0-py3-none-any.whl'));
        out.installed = install({quoted(wheel)});
        """,
        **settings,
    )
    assert out["damaged"]["identifier"] == "mmu:installFailed"
    assert "invalid" in out["damaged"]["message"]
    environment = octave.folder / "home" / ".mmu-bridge" / "python"
    assert Path(out["installed"]).parent == environment / "bin"
    line = [environment / "bin" / "mmu-bridge", "matlab-path"]
    octave.functions = Path(subprocess.check_output(line, env=os.environ | settings, text=True).strip())
    assert octave.functions.is_relative_to(environment)
    assert files_in(octave.functions) == files_in(ROOT / "matlab")
    # From another home, only the place of the functions tells which interpreter they belong to.
    out = octave.run("out.found = mmu_setup();", MMU_BRIDGE_PYTHON="", HOME=octave.temp, **settings)
    assert Path(out["found"]).parent == environment / "bin"


def test_a_second_installation_keeps_the_environment_and_the_first_picks_a_python_that_works(octave):
    """pip is a stand-in here, so that only the choice of interpreters is tried."""
    octave.functions = shutil.copytree(ROOT / "matlab", octave.folder / "copy" / "matlab")
    future, stand_in = octave.folder / "future", octave.folder / "stand_in"
    script(future / "sitecustomize.py", "import sys; sys.version_info, sys.version = (3, 99), '3.99.0 (default)'")
    script(stand_in / "pip" / "__main__.py", "import sys; print(sys.prefix, file=open('installed', 'a'))")
    script(stand_in / "pip" / "__init__.py", "")
    for name in ("python3", "python"):
        script(octave.folder / "bin" / name, f'PYTHONPATH="{future}" exec "{sys.executable}" "$@"')
    script(octave.folder / "bin" / "python3.14", f'exec "{sys.executable}" "$@"')
    (octave.folder / "any.whl").touch()
    out = octave.run(
        f"""
        install = @(varargin) failure_of(@() mmu_setup('install', true, 'source', 'any.whl', varargin{{:}}));
        out.tooNew = install('python', 'bin/python');
        install(); fclose(fopen('home/.mmu-bridge/python/extra', 'w'));
        install(); install('python', {quoted(sys.executable)});
        """,
        MMU_BRIDGE_PYTHON="",
        PYTHONPATH=stand_in,
        PATH=f"{octave.folder / 'bin'}:{os.environ['PATH']}",
    )
    environment = octave.folder / "home" / ".mmu-bridge" / "python"
    assert "is Python 3.99.0, but the packages are known to exist only up to 3.14" in out["tooNew"]["message"]
    assert (octave.folder / "installed").read_text().splitlines() == [str(environment)] * 3
    assert octave.output.count("Making a Python environment") == 1
    assert (environment / "extra").exists()


def test_a_python_that_writes_to_a_private_copy_of_the_temporary_folder(octave):
    """As one from the Microsoft Store may."""
    private = octave.folder / "private copy"
    private.mkdir()
    redirect = f'MMU_BRIDGE_JOB="{private}/$(basename "$MMU_BRIDGE_JOB")" exec "{sys.executable}" "$@"'
    script(octave.folder / "store" / "python", redirect)
    out = octave.run("out.python = mmu_setup('python', 'store/python');")
    assert out["python"] == sys.executable
    assert [Path(job["folder"]).parent for job in octave.jobs()] == [private]
    assert not list(private.iterdir())
