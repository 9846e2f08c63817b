#!/usr/bin/env bash
# check.sh PROGRAMS: packs those programs, unpacks the package outside the checkout, and tries what is in it.
set -euo pipefail
declare -r package=$(realpath "$(dirname "$0")/../$("$(dirname "$0")/deb.sh" "$1")") root=$(mktemp -d)
trap 'rm -rf "$root"' EXIT
dpkg-deb --extract "$package" "$root"
cd "$root"
ls usr/share/man/man1/mcptt-{relay,loadgen,loadgen-run}.1.gz usr/share/{bash-completion/completions/,zsh/vendor-completions/_}mcptt-{relay,loadgen}

usr/bin/mcptt-loadgen run mixed --set duration=2s --set validity.lag_p99=1min --set validity.lag_max=1min --unset thresholds
timeout --preserve-status 1 usr/bin/mcptt-relay --config etc/mcptt/relay.toml --listen-ng 0 | grep -q '^packets_forwarded 0'
sed "s|/usr/bin/|$root&|" lib/systemd/system/mcptt-relay.service >mcptt-relay.service
declare -r complaints=$(systemd-analyze verify --man=no ./mcptt-relay.service 2>&1 | grep mcptt-relay || true)
[[ -z $complaints ]] || { echo "$complaints"; exit 1; }
