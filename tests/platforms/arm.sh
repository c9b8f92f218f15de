#!/usr/bin/env bash
# Cross-compiles for 64-bit ARM, and runs the back ends' shared suite under qemu-user.
# Arguments go to pytest in place of that selection. docs/development.md lists what to install.
set -euo pipefail
cd "$(dirname "$0")/../.."

target=aarch64-unknown-linux-gnu
work=$PWD/target/arm
export CARGO_TARGET_DIR=$work/cargo
export CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU_LINKER=aarch64-linux-gnu-gcc
# Apple's processors have the instructions of this one, and none of the newer ones that are slow
# to emulate.
export QEMU_LD_PREFIX=$work/root QEMU_CPU=neoverse-n1
export CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU_RUNNER=qemu-aarch64

mkdir -p "$work/bin"
if [ ! -x "$work/root/usr/bin/python3.11" ]; then
  rm -rf "$work/root"
  mmdebstrap --quiet --variant=extract --architectures=arm64 --include=python3,libstdc++6 \
    bookworm "$work/root"
fi

# With -0, sys.executable is this script, so the tests can start interpreters of their own.
cat > "$work/bin/python" <<END
#!/bin/sh
export QEMU_LD_PREFIX="$QEMU_LD_PREFIX" QEMU_CPU=$QEMU_CPU
export PYTHONHOME="$work/root/usr" PYTHONPATH="$work/site\${PYTHONPATH:+:\$PYTHONPATH}"
exec qemu-aarch64 -0 "\$0" "$work/root/usr/bin/python3.11" "\$@"
END
chmod +x "$work/bin/python"

cargo test --quiet --release --locked --target $target --package greyfit-core
rm -rf "$work/wheel" "$work/site"
.venv/bin/maturin build --quiet --release --locked --target $target --out "$work/wheel"
.venv/bin/pip install --quiet --no-warn-conflicts --target "$work/site" --only-binary :all: --python-version 3.11 \
  $(printf -- '--platform manylinux_2_%s_aarch64 ' $(seq 17 36)) --platform manylinux2014_aarch64 \
  "$work"/wheel/*.whl pytest pytest-xdist mpmath pandas statsmodels

"$work/bin/python" -c 'import platform, greyfit._core as core; print(platform.machine(), *core.backends())'
if [ $# = 0 ]; then
  # The resident size would count the emulator's translation of each compiled model.
  set -- $(grep -lw backend tests/test_*.py) \
    -k "(cranelift or interpreter) and not leave_nothing_behind"
fi
"$work/bin/python" -m pytest -q -W error -n 2 --dist worksteal -p no:cacheprovider "$@"
