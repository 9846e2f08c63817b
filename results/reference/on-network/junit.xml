<?xml version="1.0" encoding="UTF-8"?>
<testsuites name="mcptt-loadgen" tests="7" skipped="0" failures="0" errors="0">
    <testsuite name="on-network" tests="7" skipped="0" errors="0" failures="0" time="10.000">
        <testcase name="validity" classname="mcptt.on-network"/>
        <testcase name="floor_access.p95" classname="mcptt.on-network">
            <system-out>198 µs, with the limit &lt;= 300 ms</system-out>
        </testcase>
        <testcase name="call_setup.max" classname="mcptt.on-network">
            <system-out>9.2 ms, with the limit &lt;= 1 s</system-out>
        </testcase>
        <testcase name="call_ringing.max" classname="mcptt.on-network">
            <system-out>2.13 ms, with the limit &lt;= 1 s</system-out>
        </testcase>
        <testcase name="media_latency.p95" classname="mcptt.on-network">
            <system-out>128 µs, with the limit &lt;= 300 ms</system-out>
        </testcase>
        <testcase name="call_failure" classname="mcptt.on-network">
            <system-out>0%, with the limit &lt;= 1%</system-out>
        </testcase>
        <testcase name="rtp_loss" classname="mcptt.on-network">
            <system-out>0%, with the limit &lt;= 1%</system-out>
        </testcase>
    </testsuite>
</testsuites>
