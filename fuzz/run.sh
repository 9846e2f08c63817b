#!/usr/bin/env bash
# run.sh [SECONDS [TARGET]...]: fuzzes each parser for that long. It needs cargo-fuzz, mcptt-loadgen, tshark, xxd and
# openssl.
# The first inputs are packets of our own runs. A finding is left in artifacts/, and belongs in a test.
set -euo pipefail
cd "$(dirname "$0")"
declare -ri seconds=${1:-180}
declare -a targets=("${@:2}")
((${#targets[@]} > 0)) ||
    targets=(monp sap floor discovery sip ng ng_json media capture list digest aka subscribers token key_file host_name pem
        frame)

if [[ ! -d corpus ]]; then
    mkdir -p corpus/{runs,packets,capture}
    for profile in mixed group-calls discovery sap-storm emergency; do
        mcptt-loadgen run "$profile" --set duration=2s --set drain=0 --set pcap.max_bytes=2M \
            --pcap "corpus/runs/$profile.pcap" --out "corpus/runs/$profile" >/dev/null || true
        editcap -F pcap -r "corpus/runs/$profile.pcap" "corpus/capture/$profile.pcap" 1-40
        editcap -F pcapng -r "corpus/runs/$profile.pcap" "corpus/capture/$profile.pcapng" 1-40
        # One packet for each length and first octet.
        tshark -r "corpus/runs/$profile.pcap" -T fields -e udp.payload | awk '!seen[length($0) substr($0, 1, 2)]++' |
            while read -r hex; do xxd -r -p <<<"$hex" >"corpus/packets/$profile-${#hex}-${hex:0:2}"; done
    done
    printf 'v=0\r\no=- 1 1 IN IP4 192.0.2.1\r\ns=-\r\nc=IN IP4 192.0.2.1\r\nt=0 0\r\nm=audio 4000 RTP/AVP 97\r\n%b' \
        'a=rtpmap:97 AMR-WB/16000\r\na=rtcp:4001\r\nm=application 4002 udp MCPTT\r\na=fmtp:MCPTT mc_queueing\r\n' >corpus/packets/sdp
fi

if [[ ! -d corpus/list ]]; then
    mkdir corpus/list
    cp ../settings/tests/lists/workbooks/*.xlsx corpus/list
    printf 'Users\nIMSI,MCPTT ID,password,note\n1,a@x,"b,c","two\nlines"\n# the end\n' >corpus/list/text
    printf '<row r="1"><c r="A1" t="inlineStr"><is><t>user_id</t></is></c></row><row><c t="b"><f>A1</f><v>1</v></c></row>' \
        >corpus/list/sheet
fi

if [[ ! -d corpus/ng_json ]]; then
    mkdir corpus/ng_json
    printf '%s' '{"command":"offer","sdp":"v=0\r\n\u00e9","TOS":184,"flags":["a",true,null,1.5],"codec":{"strip":[]}}' \
        >corpus/ng_json/offer
fi

if [[ ! -d corpus/digest ]]; then
    mkdir corpus/{digest,aka,subscribers,token,key_file,host_name,pem}
    printf '%s' 'Digest realm="x", nonce="a\"b", opaque="o", algorithm=SHA-256, qop="auth-int, auth", stale=true' \
        >corpus/digest/challenge
    printf 'I1U8vpY3qJ0hiuZNrke/NVXzKLQ1d7m5Sp/6w1Tfr7M=' >corpus/aka/nonce
    printf 'uoU/PBI8z0TpNZbjVcY=' >corpus/aka/auts
    printf 'sip:a@x,,,secret\nsip:u{08..10}@x,sip:p{1..3}@ims,{0..2}@ims,pw,urn:c{0..2},token,%030d{10..12},%032d\n' 1 2 \
        >corpus/subscribers/rows
    while read -r name token; do
        printf '%s' "$token" >"corpus/token/$name"
    done <../calls/tests/machines/token/tokens.txt
    cp ../calls/tests/machines/token/*.{pem,json} corpus/key_file
    printf 'pcscf.lab:5061' >corpus/host_name/name
    cp ../calls/tests/machines/token/p256-private.pem corpus/pem/both
    openssl req -x509 -key ../calls/tests/machines/token/p256-private.pem -subj /CN=fuzz >>corpus/pem/both
fi

if [[ ! -d corpus/frame ]]; then
    mkdir corpus/frame
    xxd -r -p <<<'020000000002020000000001080045b8001f00004000ff1146de0a010001c63364020fa07530000b826d616263' >corpus/frame/ipv4
fi

declare -i status=0
for target in "${targets[@]}"; do
    mkdir -p "corpus/$target"
    # These parsers have no unsafe code, so they need no sanitizer and no nightly compiler.
    cargo fuzz run --fuzz-dir . --sanitizer none "$target" "corpus/$target" corpus/packets -- \
        -max_total_time="$seconds" -max_len=20000 -timeout=5 -rss_limit_mb=1024 || status=1
done
exit $status
