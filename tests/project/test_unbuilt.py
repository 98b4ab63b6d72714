"""Importing from a checkout that is not built says how to build it."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[2] / "pqreg"


@pytest.mark.skipif(not PACKAGE.is_dir(), reason="needs the checkout, which a wheel's tests lack")
def test_an_unbuilt_checkout_says_how_to_build(tmp_path):
    compiled = shutil.ignore_patterns("*.so", "*.pyd", "__pycache__")
    shutil.copytree(PACKAGE, tmp_path / "pqreg", ignore=compiled)
    run = subprocess.run(
        [sys.executable, "-c", "import pqreg"], cwd=tmp_path, capture_output=True, text=True
    )
    message = run.stderr.splitlines()[-1]
    assert message.startswith("ImportError")
    assert "pip install -e ." in message
    assert "make build" in message
