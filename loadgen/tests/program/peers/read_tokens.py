"""Checks the access tokens in a capture with PyJWT, and prints each one's header and claims as JSON.

Arguments: the capture, the issuer's public key, and the algorithm.
"""

import json
import re
import sys
from pathlib import Path

import jwt

capture, key, algorithm = sys.argv[1:]
tokens: set[bytes] = set(re.findall(rb"eyJ[\w-]+\.[\w-]+\.[\w-]+", Path(capture).read_bytes()))
read: list[dict[str, object]] = []
for token in tokens:
    claims = jwt.decode(token, Path(key).read_text(), [algorithm], audience="pf", options={"require": ["exp"]})
    read.append({"header": jwt.get_unverified_header(token), "claims": claims})
print(json.dumps(sorted(read, key=lambda token: token["claims"]["mcptt_id"])))
