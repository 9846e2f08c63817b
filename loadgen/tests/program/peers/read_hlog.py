"""read_hlog.py LOG: adds up each tag of an interval log, and prints its percentiles as JSON."""

import json
import math
import sys
from pathlib import Path

from hdrh.histogram import HdrHistogram

PERCENTILES: dict[str, float] = {"p50_us": 50, "p95_us": 95, "p99_us": 99, "p999_us": 99.9, "max_us": 100}
HOUR_NS: int = 3_600_000_000_000


def figures(histogram: HdrHistogram) -> dict[str, float]:
    # This library rounds a percentile's rank to the nearest, where ours rounds it up. So ask for the whole rank.
    count: int = histogram.get_total_count()
    whole: dict[str, float] = {name: 100 * math.ceil(at / 100 * count) / count for name, at in PERCENTILES.items()}
    return {"count": count, **{name: histogram.get_value_at_percentile(at) / 1000 for name, at in whole.items()}}


totals: dict[str, HdrHistogram] = {}
for line in Path(sys.argv[1]).read_text().splitlines():
    if line.startswith("Tag="):
        tag, _start, _length, _max, payload = line.removeprefix("Tag=").split(",")
        totals.setdefault(tag, HdrHistogram(1, HOUR_NS, 3)).decode_and_add(payload)
print(json.dumps({tag: figures(histogram) for tag, histogram in totals.items()}))
