<?xml version="1.0" encoding="UTF-8"?>
<testsuites name="mcptt-loadgen" tests="4" skipped="0" failures="0" errors="0">
    <testsuite name="broadcast" tests="4" skipped="0" errors="0" failures="0" time="10.000">
        <testcase name="validity" classname="mcptt.broadcast"/>
        <testcase name="media_latency.p95" classname="mcptt.broadcast">
            <system-out>488 µs, with the limit &lt;= 100 ms</system-out>
        </testcase>
        <testcase name="rtp_loss" classname="mcptt.broadcast">
            <system-out>0%, with the limit &lt;= 1%</system-out>
        </testcase>
        <testcase name="broadcast_joins" classname="mcptt.broadcast">
            <system-out>2,399, with the limit &gt;= 1</system-out>
        </testcase>
    </testsuite>
</testsuites>
