"""Where the data files are: bundled, in the user's folder, in the cache, or still to download."""

import hashlib
import importlib
import os
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType

from pqreg.errors import DataError

_HERE = Path(__file__).resolve().parent
#: A wheel holds the checkout's top-level datasets/ as pqreg/datasets/files/.
BUNDLED = _HERE / "files" if (_HERE / "files").is_dir() else _HERE.parents[1] / "datasets"


@dataclass(frozen=True)
class RemoteFiles:
    """The files of one data set, under an address that is pinned to a commit."""

    title: str
    base_url: str
    sha256: dict[str, str]


LIVER = RemoteFiles(
    "liver toxicity",
    "https://raw.githubusercontent.com/mixOmicsTeam/mixOmics/"
    "d732983ad52fdd7fb2496a7ca8ac1bec501a63ab/data/",
    {"liver.toxicity.rda": "af7c3865a437bc616eba63fac2a63e63d1acb234387e87730c97ee8cb5ead65d"},
)
FINANCIAL = RemoteFiles(
    "financial indices",
    "https://raw.githubusercontent.com/cran/FusionLearn/"
    "0eb081d000583b3ebdbeff6235c078581d374062/data/",
    {
        "stockindexVIX.rda": "d3a46d489aba1aea3a72ea228233e9113ca82ad8f183131f35da644585952370",
        "stockindexGSPC.rda": "556be3df4e4e5a4db705f4ea3773f45420ee4168734c1aaf16e0f98a60494dd7",
        "stockindexDJI.rda": "ca3a24b92ccad767b40b6cbf2c985b4d669e12ef0fc6c977c50f8c186f3e87dc",
        "validVIX.rda": "24c71b3b2fe11996aec00b476e81cb98021cc1de0beff30e26e63d9b87a0b510",
        "validGSPC.rda": "a1379161192a29867ddef0aab0bcba7156117123eea336cd97de99329013e37d",
        "validDJI.rda": "1c0f586ccf29623a32190d6c0bc7328c97f816fb10a94b58c5e0b4cc18c4e15d",
    },
)


def import_extra(name: str, source: RemoteFiles) -> ModuleType:
    """Import a module of the `data` extra, or say how to install it."""
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise DataError(
            f"The {source.title} data need the package {name}. "
            "It is in the extra pqreg[data]; or run: pip install pooch rdata"
        ) from error


def locate(source: RemoteFiles) -> dict[str, Path]:
    """A checked copy of each file: bundled, else in PQREG_DATA, else cached, else downloaded."""
    folders = [BUNDLED]
    if os.environ.get("PQREG_DATA"):
        folders.append(Path(os.environ["PQREG_DATA"]).expanduser())
    paths = {}
    for name in source.sha256:
        path = next((folder / name for folder in folders if (folder / name).is_file()), None)
        if path is not None:
            _verify(path, source)
            paths[name] = path
    return paths | _from_cache(source, [name for name in source.sha256 if name not in paths])


def _verify(path: Path, source: RemoteFiles) -> None:
    if hashlib.sha256(path.read_bytes()).hexdigest() != source.sha256[path.name]:
        raise DataError(
            f"{path} is damaged or of another version: its checksum is wrong. "
            f"Delete it, or replace it with {source.base_url}{path.name}"
        )


def _from_cache(source: RemoteFiles, names: list[str]) -> dict[str, Path]:
    if not names:
        return {}
    pooch = import_extra("pooch", source)
    cache = Path(os.environ.get("PQREG_CACHE") or pooch.os_cache("pqreg")).expanduser()
    # pooch moves a download into the cache only once its checksum is right.
    store = pooch.create(cache, source.base_url, registry=source.sha256)
    paths = {}
    for name in names:
        try:
            paths[name] = Path(store.fetch(name))
        except (OSError, ValueError) as error:
            needed = "".join(f"\n  {source.base_url}{left}" for left in names if left not in paths)
            raise DataError(
                f"Could not download the {source.title} data. Put these files into {cache}, or "
                f"into a folder that the environment variable PQREG_DATA names:{needed}\n"
                f"The cause: {error}"
            ) from error
    return paths
