"""Build, install and test the package with the oldest libraries that pyproject.toml allows.

It runs twice: with every library at its bound, and then with the newest NumPy, since an old library
often fails only beside a new one. Libraries that we do not name are at their newest throughout.
Arguments go to pytest, in place of the usual choice of tests.
"""

import re
import subprocess
import sys
import tomllib
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
FOLDER = ROOT / ".venv-oldest"
TOOLS = ("pytest", "pytest-xdist", "hypothesis", "edfio")
# Their old versions say that they need NumPy 1, so pip never pairs them with a newer one.
TIED_TO_NUMPY = ("numpy", "scipy", "matplotlib")
ASKS_FOR_NUMPY_2 = "bioread"  # even at its bound, though it runs on NumPy 1


def lower_bounds() -> dict[str, str]:
    """Each library's bound, for the build, the base install and every extra but our own tools."""
    settings = tomllib.loads((ROOT / "pyproject.toml").read_text())
    project = settings["project"]
    lists = [settings["build-system"]["requires"], project["dependencies"]]
    lists += [lines for extra, lines in project["optional-dependencies"].items() if extra != "dev"]
    bounds: dict[str, str] = {}
    for line in (line for required in lists for line in required):
        bound = re.match(r"([\w-]+)>=([\d.]+)", line)
        if bound and bounds.setdefault(bound[1], bound[2]) != bound[2]:
            sys.exit(f"{bound[1]} has two lower bounds, and only one can be tested. Make them one.")
    return bounds


def main() -> None:
    venv.create(FOLDER, clear=True, with_pip=True)
    python = FOLDER / ("Scripts" if sys.platform == "win32" else "bin") / "python"

    def install(*arguments: str) -> None:
        pip = [python, "-m", "pip", "install", "--quiet", "--no-compile"]
        if subprocess.run([*pip, *arguments], cwd=ROOT).returncode:
            sys.exit(f"Failed to install {' '.join(arguments)}")

    def tests_pass() -> bool:
        choice = sys.argv[1:] or ["--numprocesses", "2", "--dist", "loadfile"]
        return not subprocess.run([python, "-m", "pytest", "--quiet", *choice], cwd=ROOT).returncode

    bounds = lower_bounds()
    oldest = {name: f"{name}=={version}" for name, version in bounds.items()}
    install(*(oldest[name] for name in bounds if name != ASKS_FOR_NUMPY_2), *TOOLS)
    install("--no-deps", oldest[ASKS_FOR_NUMPY_2])
    install("--no-build-isolation", ".")
    passed = {"the oldest NumPy": tests_pass()}
    install("--upgrade", *(name if name in TIED_TO_NUMPY else oldest[name] for name in bounds))
    passed["the newest NumPy"] = tests_pass()
    if failed := [name for name in passed if not passed[name]]:
        sys.exit(f"Tests failed with {' and with '.join(failed)}.")


if __name__ == "__main__":
    main()
