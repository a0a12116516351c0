"""Run the demo, tests or checks from a checkout, with nothing installed but Python 3.11 or later.

    python3 run.py demo
    python3 run.py test [pytest's arguments]
    python3 run.py ecosystem [pytest's arguments]
    python3 run.py lint
    python3 run.py docs

The first call makes an environment under `.venv/`, and installs the project into it. `ecosystem`
runs the tests with Bambi, nutpie and pymc-extras, and needs Python 3.12. It has an environment of
its own, because those packages may hold PyMC back from its latest release.
"""

import hashlib
import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
SUFFIX = "-ecosystem" if sys.argv[1:2] == ["ecosystem"] else ""
HOME = ROOT / ".venv" / ("{}.{}".format(*sys.version_info) + SUFFIX)
PYTHON = HOME / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
IN_PARALLEL = ["-n", "auto", "--maxprocesses=4", "--dist=worksteal"]
STRICTLY = ["--fail-on-warning", "--fresh-env", "--quiet"]
# Where bytecode may not be written, each process would spend seconds compiling PyMC's source.
BYTECODE = {"PYTHONDONTWRITEBYTECODE": "", "PYTHONPYCACHEPREFIX": str(HOME / "bytecode")}

# For each command: the extras that it needs, and the modules that it runs.
COMMANDS = {
    "demo": ("", [["pymc_quantile", "demo"]]),
    "test": ("[test]", [["pytest", *IN_PARALLEL, "-m", "not slow"]]),
    "ecosystem": ("[test,ecosystem]", [["pytest", *IN_PARALLEL, "-m", "ecosystem"]]),
    "docs": ("[docs]", [["sphinx", *STRICTLY, "--conf-dir=docs", ".", "build/site"]]),
    "lint": (
        "[lint]",
        [["ruff", "check"], ["ruff", "format", "--check"], ["mypy", "-p", "pymc_quantile"]],
    ),
}


def install(extras: str) -> None:
    """Install the checkout, unless its requirements and its list of files are as they were."""
    names = sorted(
        str(path) for folder in ("api", "adjustments", "engine", "extensions", "models", "samplers")
        for path in (ROOT / folder).rglob("*.py")
    )  # fmt: skip
    state = hashlib.sha256((ROOT / "pyproject.toml").read_bytes() + str(names).encode()).hexdigest()
    stamp = HOME / f"installed{extras}"
    if stamp.exists() and stamp.read_text() == state and (ROOT / "build").exists():
        return
    print(f"Installing into {HOME.relative_to(ROOT)}. This can take a minute.", flush=True)
    if not PYTHON.exists():
        venv.create(HOME, with_pip=True, symlinks=os.name != "nt")
    # The strict mode lays the folders out as one package, which is how mypy must see them.
    project = ["-e", f".{extras}", "--config-settings", "editable_mode=strict"]
    pip = ["pip", "install", "--quiet", "--disable-pip-version-check"]
    uv = ["uv", "pip", "install", "--quiet", "--reinstall-package", "pymc-quantile"]
    # uv is ten times quicker, but it does not read pip's settings, such as a mirror's address.
    if call([*pip, "uv"]) or call([*uv, "--python", str(PYTHON), *project]):
        run([*pip, *project])
    stamp.write_text(state)


def call(module: list[str]) -> int:
    return subprocess.call([PYTHON, "-m", *module], cwd=ROOT, env=os.environ | BYTECODE)


def run(module: list[str]) -> None:
    if status := call(module):
        sys.exit(status)


def main() -> None:
    if sys.version_info < (3, 11):  # noqa: UP036 (any Python may run this script)
        sys.exit("pymc-quantile needs Python 3.11 or later.")
    if len(sys.argv) < 2 or sys.argv[1] not in COMMANDS:
        sys.exit(__doc__)
    if sys.argv[1] == "ecosystem" and sys.version_info < (3, 12):
        sys.exit("The tests with Bambi, nutpie and pymc-extras need Python 3.12 or later.")
    extras, modules = COMMANDS[sys.argv[1]]
    install(extras)
    for module in modules:
        run(module + sys.argv[2:])
    if sys.argv[1] == "docs":
        print("The manual is in build/site. Open index.html there.")


if __name__ == "__main__":
    main()
