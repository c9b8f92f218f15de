#!/usr/bin/env bash
# Runs the Python tests in a fresh environment: versions.sh oldest|newest PYTHON [pytest arguments]
# "oldest" holds every package to the least version that pyproject.toml allows.
set -euo pipefail
cd "$(dirname "$0")/../.."

age=$1 python=$2
shift 2
work=target/versions/$age
rm -rf "$work"
"$python" -m venv "$work"
.venv/bin/maturin build --quiet --release --locked --out "$work/wheel"

"$python" - "$age" > "$work/requirements.txt" <<'END'
import sys, tomllib

project = tomllib.load(open("pyproject.toml", "rb"))["project"]
linters = ("import-linter", "mypy", "ruff", "scipy-stubs", "types-")
for package in project["dependencies"] + project["optional-dependencies"]["dev"]:
    if not package.startswith(linters):
        print(package.replace(">=", "==") if sys.argv[1] == "oldest" else package)
END
install=("$work/bin/pip" install --quiet --prefer-binary)
"${install[@]}" --requirement <(grep -v h5py "$work/requirements.txt") "$work"/wheel/*.whl
"${install[@]}" --only-binary h5py "$(grep h5py "$work/requirements.txt")" ||
  echo "h5py has no wheel for this Python, so its tests are skipped"

"$work/bin/python" --version
"$work/bin/pip" freeze | grep -iE '^(numpy|scipy|pandas|pyarrow|matplotlib)=='
# Old releases of one library use what newer ones of another have deprecated.
errors=$([ "$age" = oldest ] && echo error::RuntimeWarning || echo error)
"$work/bin/pytest" -q -W "$errors" -n 2 --dist worksteal -p no:cacheprovider "$@"
