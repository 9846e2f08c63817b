"""validate.py SCHEMA TOML...: prints, as JSON, the first fault of each file that has one."""

import json
import sys
import tomllib
from pathlib import Path

from jsonschema import Draft7Validator

schema: dict = json.loads(Path(sys.argv[1]).read_text())
Draft7Validator.check_schema(schema)
faults: dict[str, str] = {}
for name in sys.argv[2:]:
    for error in Draft7Validator(schema).iter_errors(tomllib.loads(Path(name).read_text())):
        faults.setdefault(name, f"{error.json_path}: {error.message}")
print(json.dumps(faults))
