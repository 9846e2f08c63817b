<?xml version="1.0" encoding="UTF-8"?>
<testsuites name="mcptt-loadgen" tests="4" skipped="0" failures="0" errors="0">
    <testsuite name="sap-flood" tests="4" skipped="0" errors="0" failures="0" time="10.000">
        <testcase name="validity" classname="mcptt.sap-flood"/>
        <testcase name="call_setup.p95" classname="mcptt.sap-flood">
            <system-out>847 µs, with the limit &lt;= 300 ms</system-out>
        </testcase>
        <testcase name="media_latency.p95" classname="mcptt.sap-flood">
            <system-out>153 µs, with the limit &lt;= 100 ms</system-out>
        </testcase>
        <testcase name="rtp_loss" classname="mcptt.sap-flood">
            <system-out>0%, with the limit &lt;= 1%</system-out>
        </testcase>
    </testsuite>
</testsuites>
