<?xml version="1.0" encoding="UTF-8"?>
<testsuites name="mcptt-loadgen" tests="5" skipped="0" failures="0" errors="0">
    <testsuite name="mixed" tests="5" skipped="0" errors="0" failures="0" time="10.000">
        <testcase name="validity" classname="mcptt.mixed"/>
        <testcase name="call_setup.p95" classname="mcptt.mixed">
            <system-out>40.3 ms, with the limit &lt;= 300 ms</system-out>
        </testcase>
        <testcase name="media_latency.p95" classname="mcptt.mixed">
            <system-out>161 µs, with the limit &lt;= 100 ms</system-out>
        </testcase>
        <testcase name="call_failure" classname="mcptt.mixed">
            <system-out>0.1%, with the limit &lt;= 1%</system-out>
        </testcase>
        <testcase name="rtp_loss" classname="mcptt.mixed">
            <system-out>0%, with the limit &lt;= 1%</system-out>
        </testcase>
    </testsuite>
</testsuites>
