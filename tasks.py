"""Set up a virtual environment beside this file, then run the demo or the tests. It needs only Python and pip.

python3 tasks.py demo [OPTIONS OF crabspace run]
python3 tasks.py test [OPTIONS OF pytest]
"""

import hashlib
import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
ENVIRONMENT = Path(os.environ.get("CRABSPACE_VENV", ROOT / ".venv")).resolve()
PROGRAMS = ENVIRONMENT / ("Scripts" if os.name == "nt" else "bin")


def call(program: str, *arguments: str, folder: Path = ROOT) -> None:
    if status := subprocess.call([str(PROGRAMS / program), *arguments], cwd=folder):
        sys.exit(status)


def install(extras: str) -> None:
    """Install the checkout at the pinned versions, unless that has been done since they last changed."""
    pins = b"".join((ROOT / name).read_bytes() for name in ("pyproject.toml", "constraints.txt"))
    done = ENVIRONMENT / f"installed-{hashlib.sha256(pins + f'{ROOT}{extras}'.encode()).hexdigest()[:16]}"
    if done.exists():
        return
    print(f"Installing into {ENVIRONMENT}", file=sys.stderr)
    venv.create(ENVIRONMENT, with_pip=True, symlinks=os.name != "nt")
    quietly = "--quiet", "--disable-pip-version-check"
    call("python", "-m", "pip", "install", *quietly, "--constraint", "constraints.txt", "--editable", f".{extras}")
    done.touch()


def demo(options: list[str]) -> None:
    install("")
    call("crabspace", "run", "demo", *options, folder=Path.cwd())


def test(options: list[str]) -> None:
    install("[test]")
    call("ruff", "check")
    call("ruff", "format", "--check")
    call("mypy")
    call("lint-imports")
    call("pytest", "--numprocesses", "auto", "--maxprocesses", "4", "--dist", "loadfile", *options)


if __name__ == "__main__":
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit("crabspace needs Python 3.11 or later.")
    if sys.argv[1:2] not in (["demo"], ["test"]):
        sys.exit(__doc__)
    {"demo": demo, "test": test}[sys.argv[1]](sys.argv[2:])
