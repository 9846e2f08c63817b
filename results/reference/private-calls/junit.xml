<?xml version="1.0" encoding="UTF-8"?>
<testsuites name="mcptt-loadgen" tests="8" skipped="0" failures="0" errors="0">
    <testsuite name="private-calls" tests="8" skipped="0" errors="0" failures="0" time="10.000">
        <testcase name="validity" classname="mcptt.private-calls"/>
        <testcase name="call_setup.p95" classname="mcptt.private-calls">
            <system-out>348 µs, with the limit &lt;= 300 ms</system-out>
        </testcase>
        <testcase name="call_ringing.p95" classname="mcptt.private-calls">
            <system-out>242 µs, with the limit &lt;= 1 s</system-out>
        </testcase>
        <testcase name="floor_access.p95" classname="mcptt.private-calls">
            <system-out>243 µs, with the limit &lt;= 300 ms</system-out>
        </testcase>
        <testcase name="calls_failed_unreachable" classname="mcptt.private-calls">
            <system-out>0, with the limit &lt;= 0</system-out>
        </testcase>
        <testcase name="calls_failed_relay" classname="mcptt.private-calls">
            <system-out>0, with the limit &lt;= 0</system-out>
        </testcase>
        <testcase name="calls_failed_no_free_ue" classname="mcptt.private-calls">
            <system-out>0, with the limit &lt;= 0</system-out>
        </testcase>
        <testcase name="rtp_loss" classname="mcptt.private-calls">
            <system-out>0%, with the limit &lt;= 1%</system-out>
        </testcase>
    </testsuite>
</testsuites>
