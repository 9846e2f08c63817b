"""A registrar whose AKA vectors come from osmo-auc-gen. It prints what it makes of each REGISTER.

Arguments: its port, K, OP, and `stubborn` for one that never resynchronises.
"""

import base64
import hashlib
import re
import socket
import subprocess
import sys

port, k, op = sys.argv[1:4]
is_stubborn = "stubborn" in sys.argv
RAND = "23553cbe9637a89d218ae64dae47bf35"


def vector(*flags: str) -> dict[str, str]:
    command = ["osmo-auc-gen", "-3", "-a", "MILENAGE", "-k", k, "-O", op, "-r", RAND, *flags]
    lines = subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()
    return dict(line.split(":\t", 1) for line in lines if ":\t" in line)


def md5(*parts: bytes) -> bytes:
    return hashlib.md5(b":".join(parts)).hexdigest().encode()


def is_right(fields: dict[str, str], res: str) -> bool:
    def get(*names: str) -> list[bytes]:
        return [fields[name].encode() for name in names]

    secret = md5(*get("username", "realm"), bytes.fromhex(res))
    request = md5(b"REGISTER", *get("uri"))
    return get("response") == [md5(secret, *get("nonce", "nc", "cnonce", "qop"), request)]


def main() -> None:
    server = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    server.bind(("127.0.0.1", int(port)))
    server.settimeout(30)
    current = vector("-s", "64")
    answered: dict[bytes, bytes] = {}
    while True:
        data, ue = server.recvfrom(65535)
        if data in answered:
            server.sendto(answered[data], ue)
            continue
        request = data.decode()
        credentials = re.search(r"^Authorization: (.*)", request, re.MULTILINE)
        fields = dict(re.findall(r'(\w+)="?([^",\r]*)', credentials[1] if credentials else ""))
        status = "401 Unauthorized"
        if "\r\nExpires: 0\r\n" in request:
            status = "200 OK"
        elif "auts" in fields:
            renewed = vector("-A", base64.b64decode(fields["auts"]).hex())
            print("AUTS for", renewed["SQN.MS"], flush=True)
            current = current if is_stubborn else renewed
        elif fields.get("response"):
            status = "200 OK" if is_right(fields, current["RES"]) else "403 Forbidden"
            print(fields["username"], status, flush=True)
        lines = [f"SIP/2.0 {status}", *re.findall(r"^(?:Via|From|To|Call-ID|CSeq):[^\r]*", request, re.MULTILINE)]
        if status.startswith("401"):
            nonce = current["IMS nonce"]
            lines.append(f'WWW-Authenticate: Digest realm="ims.test", nonce="{nonce}", algorithm=AKAv1-MD5, qop="auth"')
        answered[data] = "\r\n".join([*lines, "Content-Length: 0", "", ""]).encode()
        server.sendto(answered[data], ue)


main()
