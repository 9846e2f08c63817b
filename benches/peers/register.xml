<?xml version="1.0" encoding="UTF-8"?>
<scenario name="Each user of the injection file registers with a digest">
  <send retrans="500"><![CDATA[

      REGISTER sip:mcptt.test SIP/2.0
      Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch];rport
      From: <sip:[field0]@mcptt.test>;tag=[call_number]
      To: <sip:[field0]@mcptt.test>
      Call-ID: [call_id]
      CSeq: 1 REGISTER
      Max-Forwards: 70
      Contact: <sip:[field0]@[local_ip]:[local_port]>
      Expires: 600000
      Content-Length: 0

  ]]></send>
  <recv response="401" auth="true"/>
  <send retrans="500"><![CDATA[

      REGISTER sip:mcptt.test SIP/2.0
      Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch];rport
      From: <sip:[field0]@mcptt.test>;tag=[call_number]
      To: <sip:[field0]@mcptt.test>
      Call-ID: [call_id]
      CSeq: 2 REGISTER
      Max-Forwards: 70
      Contact: <sip:[field0]@[local_ip]:[local_port]>
      Expires: 600000
      [field1]
      Content-Length: 0

  ]]></send>
  <recv response="200"/>
</scenario>
