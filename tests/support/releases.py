"""The pickles, files and reports that each release left in tests/released."""

import gzip
import pickle

import pandas as pd
import pytest

from tests.released.make import FOLDER

FROZEN = {
    path.name.split("-")[0]: pickle.loads(gzip.decompress(path.read_bytes()))
    for path in sorted(FOLDER.glob("*-pickles.gz"))
}


def unpickled(commit, kind):
    frozen = FROZEN[commit]
    if int(pd.__version__.split(".")[0]) < int(frozen["pandas"].split(".")[0]):
        pytest.skip("older pandas and NumPy cannot read the pickles of newer ones")
    return pickle.loads(frozen["pickles"][kind])
