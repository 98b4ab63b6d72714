"""Runs the README's first example against the installed package, and checks what was installed."""

import re
import sys
from pathlib import Path

import pqreg

checkout = Path(__file__).resolve().parents[1]
package = Path(pqreg.__file__).resolve().parent
if package == checkout / "pqreg":
    sys.exit("pqreg was imported from the checkout, not from an installation")
for name in ("py.typed", "_kernels/signals.pyi", "datasets/files/README.md"):
    if not (package / name).is_file():
        sys.exit(f"{name} was not installed")
pqreg.datasets.load_birthwt()
readme = (checkout / "README.md").read_text(encoding="utf-8")
example = re.findall(r"^```python\n(.*?)^```", readme, flags=re.MULTILINE | re.DOTALL)[0]
# The package is installed without its extras, so it cannot plot.
exec(re.sub(r"^res\.plot\(.*", "", example, flags=re.MULTILINE), {})
