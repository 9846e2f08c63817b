<?xml version="1.0" encoding="UTF-8"?>
<testsuites name="mcptt-loadgen" tests="5" skipped="0" failures="0" errors="0">
    <testsuite name="group-calls" tests="5" skipped="0" errors="0" failures="0" time="10.000">
        <testcase name="validity" classname="mcptt.group-calls"/>
        <testcase name="group_setup.p95" classname="mcptt.group-calls">
            <system-out>150 ms, with the limit &lt;= 300 ms</system-out>
        </testcase>
        <testcase name="group_late_entry.p95" classname="mcptt.group-calls">
            <system-out>11.8 ms, with the limit &lt;= 150 ms</system-out>
        </testcase>
        <testcase name="media_latency.p95" classname="mcptt.group-calls">
            <system-out>324 µs, with the limit &lt;= 100 ms</system-out>
        </testcase>
        <testcase name="rtp_loss" classname="mcptt.group-calls">
            <system-out>0%, with the limit &lt;= 1%</system-out>
        </testcase>
    </testsuite>
</testsuites>
