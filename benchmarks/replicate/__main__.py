"""Rerun the papers' tables, and print their figures beside select='paper' and the default."""

import argparse
import importlib
import pkgutil
from pathlib import Path


def main() -> None:
    modules = pkgutil.iter_modules([str(Path(__file__).parent)])
    known = [module.name for module in modules if not module.name.startswith("_")]
    parser = argparse.ArgumentParser(prog="python -m benchmarks.replicate", description=__doc__)
    parser.add_argument("models", nargs="*", metavar="study", help=f"any of {', '.join(known)}")
    parser.add_argument("--draws", type=int, default=100, help="draws for each cell (100)")
    parser.add_argument("--jobs", type=int, default=1, help="processes that share the draws (1)")
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.models if name not in known]:
        parser.error(f"no study of {', '.join(unknown)}; choose from {', '.join(known)}")
    if arguments.draws < 1:
        parser.error("--draws must be at least 1")
    for name in arguments.models or known:
        print(f"== {name} ==\n", flush=True)
        study = importlib.import_module(f"benchmarks.replicate.{name}")
        study.main(arguments.draws, arguments.jobs)


if __name__ == "__main__":
    main()
