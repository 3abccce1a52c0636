#!/usr/bin/env bash
# Builds target/debian/edsync_*.deb. Needs cargo-deb: cargo install cargo-deb
set -euo pipefail
cd "$(dirname "$0")/.."

cargo build --release --locked
release=${CARGO_TARGET_DIR:-target}/release
rm -rf "$release/assets"
"$release/edsync" manuals "$release/assets/man"
for shell in bash zsh fish; do
  "$release/edsync" completions "$shell" >"$release/assets/edsync.$shell"
done
cargo deb --no-build "$@"
