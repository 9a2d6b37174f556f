"""Say what, if anything, keeps this interpreter from serving the MATLAB functions. Even Python 2 must run this."""

import json
import os
import sys
import sysconfig

PROTOCOL = 1
"""Of the files that the two sides exchange. mmu_bridge.cli.matlab.PROTOCOL must be the same."""
NEWEST = (3, 14)


def interpreter_fault():
    # type: () -> str
    if tuple(sys.version_info) < (3, 11):
        return "is Python " + sys.version.split()[0] + ", but 3.11 or later is needed"
    return "" if sys.maxsize > 2**32 else "is a 32-bit Python, but a 64-bit one is needed"


def installing_fault():
    # type: () -> str
    """Why an environment made from this interpreter would want a compiler, or could not be made."""
    if tuple(sys.version_info[:2]) > NEWEST:
        return "is Python " + sys.version.split()[0] + ", but the packages are known to exist only up to 3.14"
    if sysconfig.get_config_var("Py_GIL_DISABLED"):
        return "is a free-threaded Python, for which some packages do not exist"
    if sysconfig.get_platform() == "win-arm64":
        return "is a Python for ARM, for which some packages do not exist; install the one for x64"
    try:
        __import__("ensurepip")
        __import__("venv")
    except ImportError:
        return "cannot make environments; on Debian or Ubuntu, install python3-venv"
    return ""


def package_fault():
    # type: () -> str
    try:
        import mmu_bridge
        import mmu_bridge.cli.matlab
    except Exception as error:
        if getattr(error, "name", None) == "mmu_bridge":
            return "does not have mmu-bridge installed"
        return "cannot import mmu-bridge: " + repr(error)
    if mmu_bridge.cli.matlab.PROTOCOL != PROTOCOL:
        remedy = "use the folder that its `mmu-bridge matlab-path` prints"
        return "has mmu-bridge " + mmu_bridge.__version__ + ", which does not go with these .m files; " + remedy
    return ""


if __name__ == "__main__":
    fault = interpreter_fault()
    findings = {"package": fault or package_fault(), "installing": fault or installing_fault()}
    findings["installation"] = os.path.realpath(getattr(sys, "base_prefix", sys.prefix))
    print("mmu-bridge:" + json.dumps(findings))
