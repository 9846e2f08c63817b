#!/usr/bin/env bash
# deb.sh [PROGRAMS]: builds a Debian package into target/, and prints its path. It needs dpkg-dev and clang.
# PROGRAMS is a folder with both programs. Without it they are built for release.
set -euo pipefail
declare -r programs=$(realpath -m "${1:-$(dirname "$0")/../target/release}")
cd "$(dirname "$0")/.."
(($# > 0)) || cargo build --release --locked -p mcptt-loadgen -p mcptt-relay --features xdp
umask 022
declare -r work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
declare -r root=$work/root loadgen=$programs/mcptt-loadgen relay=$programs/mcptt-relay
declare -r share=$root/usr/share version=$("$relay" --version | cut -d' ' -f2) architecture=$(dpkg --print-architecture)

install -D -s -t "$root/usr/bin" "$loadgen" "$relay"
install -D -m644 -t "$root/lib/systemd/system" packaging/mcptt-relay.service
install -D -m644 -t "$root/etc/mcptt" packaging/relay.toml
install -D -m644 -t "$share/doc/mcptt-bench" docs/*
install -D -m644 LICENSE "$share/doc/mcptt-bench/copyright"
install -D -m644 -t "$share/mcptt-bench" profiles/profile.schema.json wireshark/mcptt.lua examples/github-nightly.yml
install -t "$share/mcptt-bench" examples/nightly.sh

"$loadgen" man "$share/man/man1"
"$relay" --man >"$share/man/man1/mcptt-relay.1"
gzip -9n "$share"/man/man1/*
declare -rA completions=([bash]=bash-completion/completions/% [zsh]=zsh/vendor-completions/_% [fish]=fish/vendor_completions.d/%.fish)
for shell in "${!completions[@]}"; do
    "$loadgen" completions "$shell" | install -D -m644 /dev/stdin "$share/${completions[$shell]/\%/mcptt-loadgen}"
    "$relay" --completions "$shell" | install -D -m644 /dev/stdin "$share/${completions[$shell]/\%/mcptt-relay}"
done

# dpkg-shlibdeps wants to stand in a source package.
mkdir -p "$root/DEBIAN" "$work/debian" target
touch "$work/debian/control"
declare -r depends=$(cd "$work" && dpkg-shlibdeps -O root/usr/bin/* 2>/dev/null | cut -d= -f2-)
cat >"$root/DEBIAN/control" <<END
Package: mcptt-bench
Version: $version
Architecture: $architecture
Maintainer: ${DEBFULLNAME:-mcptt-bench} <${DEBEMAIL:-root@localhost}>
Installed-Size: $(du -sk "$root" | cut -f1)
Depends: $depends
Section: net
Priority: optional
Description: load generator and media relay for MCPTT
 mcptt-loadgen emulates UEs of 3GPP mission-critical push-to-talk, and
 mcptt-relay forwards their voice and floor control. The relay's service is
 not started until you enable it.
END
echo /etc/mcptt/relay.toml >"$root/DEBIAN/conffiles"
cat >"$root/DEBIAN/postinst" <<'END'
#!/bin/sh
set -e
if [ -d /run/systemd/system ]; then
    systemctl daemon-reload
    systemctl try-restart mcptt-relay.service
fi
END
cat >"$root/DEBIAN/prerm" <<'END'
#!/bin/sh
set -e
if [ "$1" = remove ] && [ -d /run/systemd/system ]; then
    systemctl disable --now mcptt-relay.service
fi
END
chmod 755 "$root"/DEBIAN/{postinst,prerm}
declare -r package=target/mcptt-bench_${version}_$architecture.deb
dpkg-deb --root-owner-group --build "$root" "$package" >/dev/null
echo "$package"
