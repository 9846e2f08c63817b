<?xml version="1.0" encoding="UTF-8"?>
<scenario name="Registers with digest authentication, and publishes its settings">
  <send retrans="500"><![CDATA[

      REGISTER sip:mcptt.test SIP/2.0
      Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
      From: <sip:[service]@mcptt.test>;tag=[call_number]
      To: <sip:[service]@mcptt.test>
      Call-ID: [call_id]
      CSeq: 1 REGISTER
      Max-Forwards: 70
      Contact: <sip:[service]@[local_ip]:[local_port];transport=[transport]>;+g.3gpp.mcptt
      Content-Length: 0

  ]]></send>
  <recv response="401" auth="true"/>
  <send retrans="500"><![CDATA[

      REGISTER sip:mcptt.test SIP/2.0
      Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
      From: <sip:[service]@mcptt.test>;tag=[call_number]
      To: <sip:[service]@mcptt.test>
      Call-ID: [call_id]
      CSeq: 2 REGISTER
      Max-Forwards: 70
      Contact: <sip:[service]@[local_ip]:[local_port];transport=[transport]>;+g.3gpp.mcptt
      [authentication]
      Content-Length: 0

  ]]></send>
  <recv response="200"/>
  <send retrans="500"><![CDATA[

      PUBLISH sip:mcptt-pf@mcptt.test SIP/2.0
      Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
      From: <sip:[service]@mcptt.test>;tag=[call_number]
      To: <sip:[service]@mcptt.test>
      Call-ID: [call_id]
      CSeq: 3 PUBLISH
      Max-Forwards: 70
      Event: poc-settings
      Content-Type: multipart/mixed;boundary=b
      Content-Length: [len]

      --b
      Content-Type: application/poc-settings+xml

      <poc-settings><entity id="a"><am-settings><answer-mode>manual</answer-mode></am-settings></entity></poc-settings>
      --b--

  ]]></send>
  <recv response="200"/>
</scenario>
