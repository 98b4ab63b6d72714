"""``python -m pqreg.datasets FOLDER`` puts the files of the downloaded data sets into FOLDER."""

import argparse
import shutil
import sys
from pathlib import Path

from pqreg.datasets import sources
from pqreg.errors import DataError


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        prog="python -m pqreg.datasets",
        description="Put the liver toxicity and financial indices files into a folder.",
    )
    parser.add_argument("folder", type=Path, help="datasets, to bundle them in the next wheel")
    folder = parser.parse_args(arguments).folder
    try:
        paths = sources.locate(sources.LIVER) | sources.locate(sources.FINANCIAL)
        folder.mkdir(parents=True, exist_ok=True)
        for name, path in paths.items():
            if path.resolve() != (folder / name).resolve():
                shutil.copyfile(path, folder / name)
            print(folder / name)
    except (DataError, OSError) as error:
        sys.exit(str(error))


if __name__ == "__main__":
    main()
