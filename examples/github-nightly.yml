# A GitHub Actions workflow, for .github/workflows/ in a checkout of mcptt-bench. It keeps the history on a branch.
name: nightly
on:
  schedule:
    - cron: "17 2 * * *"
  workflow_dispatch:
permissions:
  contents: write
concurrency: nightly

jobs:
  bench:
    # Figures compare only on one quiet machine, which a hosted runner is not.
    runs-on: [self-hosted, linux]
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v4
      - name: Build
        run: cargo build --release --locked -p mcptt-loadgen
      - name: Fetch the history
        run: |
          git worktree prune
          if git ls-remote --exit-code origin refs/heads/bench-history; then
            git fetch origin bench-history
            git worktree add -B bench-history history FETCH_HEAD
          else
            git worktree add --orphan -B bench-history history
          fi
      - name: Run and compare
        env:
          LOADGEN: target/release/mcptt-loadgen
        run: examples/nightly.sh history mixed
      - name: Keep the history
        if: ${{ !cancelled() }}
        working-directory: history
        run: |
          if [ -f comparison.md ]; then cat comparison.md >> "$GITHUB_STEP_SUMMARY"; fi
          git add --all -- . ':!*.html'
          git -c user.name=nightly -c user.email=nightly@example.invalid commit -m "Add a night's results"
          git push origin bench-history
      - uses: actions/upload-artifact@v4
        if: ${{ !cancelled() }}
        with:
          name: reports
          path: |
            history/**/*.html
            history/**/junit.xml
