<?xml version="1.0" encoding="UTF-8"?>
<scenario name="Registers with AKA">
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
      [authentication username=sim@mcptt.test aka_K=0x6162636465666768696a6b6c6d6e6f70 aka_OP=0x4142434445464748494a4b4c4d4e4f50 aka_AMF=0x0000]
      Content-Length: 0

  ]]></send>
  <recv response="200"/>
</scenario>
