"""Run every speed benchmark or Monte Carlo study, or the named ones, each in a fresh process."""

import argparse
import subprocess
import sys
from pathlib import Path


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("kind", choices=["speed", "coverage"])
    parser.add_argument("names", nargs="*")
    arguments = parser.parse_args()
    known = sorted(path.stem for path in (Path(__file__).parent / arguments.kind).glob("[!_]*.py"))
    if unknown := set(arguments.names) - set(known):
        parser.error(f"there is no {min(unknown)!r}; choose from {', '.join(known)}")
    failed = [
        name
        for name in arguments.names or known
        if subprocess.run([sys.executable, "-m", f"benchmarks.{arguments.kind}.{name}"]).returncode
    ]
    return f"Failed: {', '.join(failed)}" if failed else 0


if __name__ == "__main__":
    sys.exit(main())
