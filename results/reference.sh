#!/usr/bin/env bash
# Makes results/reference again, on this host. Reports are left out, since `mcptt-loadgen report` makes them of the rest.
set -euo pipefail
cd "$(dirname "$0")"
cargo build --release --locked -p mcptt-loadgen
rm -rf reference
for profile in mixed private-calls broadcast group-calls sap-flood on-network; do
    ../target/release/mcptt-loadgen run "$profile" --out "reference/$profile"
done
rm reference/*/report.html
