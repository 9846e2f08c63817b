#!/usr/bin/env bash
# Runs a profile several times, compares it with the baseline, and keeps the history.
#
#     nightly.sh HISTORY PROFILE [flags of mcptt-loadgen run]...
#
# HISTORY gets a folder for each night, comparison.md and comparison.html of the last one, and report.html with the
# trend. The link HISTORY/baseline starts at the first night that passes. It moves only when you move it, so that a slow
# decline adds up to a regression:  ln -sfn NIGHT HISTORY/baseline
#
# It exits with 0, with 1 for a missed threshold or a regression, with 2 for bad set-up, or with 3 if no run was valid.
set -euo pipefail

(($# >= 2)) || { echo "usage: $0 HISTORY PROFILE [flags of mcptt-loadgen run]..." >&2; exit 2; }
declare -r history=$1 loadgen=${LOADGEN:-mcptt-loadgen} night=$(date -u +%Y%m%dT%H%M%S.%3NZ)
declare -ri repeat=${REPEAT:-5}
declare -a compare_flags
read -ra compare_flags <<<"${COMPARE_FLAGS:-}"
declare -i ran=0 compared=0
shift

rm -f "$history"/comparison.{md,html}
"$loadgen" run "$@" --repeat "$repeat" --out "$history/$night" || ran=$?
((ran == 0 || ran == 1 || ran == 3)) || exit "$ran"

# One invalid run does not spoil the night, so the set's own exit code is not enough.
verdicts() { grep -l "^  \"verdict\": \"$1\"" "$history/$night"/*/summary.json >/dev/null; }
if verdicts fail; then ran=1; elif verdicts pass; then ran=0; fi

if ((ran != 3)) && [[ -e $history/baseline ]]; then
    "$loadgen" compare "$history/baseline" "$history/$night" --skip-invalid "${compare_flags[@]}" \
        --html "$history/comparison.html" --markdown | tee "$history/comparison.md" || compared=$?
elif ((ran == 0)); then
    ln -sfn "$night" "$history/baseline"
    echo "$night is the baseline"
fi
"$loadgen" report "$history"
exit $((ran > compared ? ran : compared))
