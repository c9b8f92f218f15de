"""Install a wheel, an sdist and the git HEAD into fresh environments, and run the README's example.

It compiles three times, so it is `make check-install` and no part of `make test`.
"""

import os
import re
import subprocess
import sys
import tempfile
import venv
import zipfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]


def main(folder):
    example = re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.S)[1]
    (folder / "example.py").write_text(example)
    for arguments in (["build", "--release", "--locked"], ["sdist"]):
        subprocess.run(
            [sys.executable, "-m", "maturin", *arguments, "--out", folder], cwd=ROOT, check=True
        )
    wheel, sdist = next(folder.glob("*-abi3-*.whl")), next(folder.glob("*.tar.gz"))
    shipped = {Path(name).name for name in zipfile.ZipFile(wheel).namelist()}
    assert {"py.typed", "_core.pyi", "LICENSE"} <= shipped
    # The two builds from source share their compiled dependencies.
    environment = {"CARGO_TARGET_DIR": str(folder / "target"), **os.environ}
    for name, source in {"wheel": wheel, "sdist": sdist, "git": f"git+{ROOT.as_uri()}"}.items():
        venv.create(folder / name, with_pip=True)
        python = folder / name / ("Scripts" if os.name == "nt" else "bin") / "python"
        subprocess.run(
            [python, "-m", "pip", "install", "--quiet", source],
            cwd=folder,
            env=environment,
            check=True,
        )
        printed = subprocess.check_output([python, "-I", "example.py"], cwd=folder, text=True)
        assert "success  True" in printed, printed
        print(f"{name}: the README's example runs")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        main(Path(temporary))
