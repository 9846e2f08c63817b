<?xml version="1.0" encoding="UTF-8"?>
<scenario name="Calls ue1 with an implicit floor request">
  <send retrans="500"><![CDATA[

      INVITE sip:mcptt-pf@mcptt.test SIP/2.0
      Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
      From: <sip:[service]@mcptt.test>;tag=[call_number]
      To: <sip:mcptt-pf@mcptt.test>
      Call-ID: [call_id]
      CSeq: 1 INVITE
      Max-Forwards: 70
      Contact: <sip:[service]@[local_ip]:[local_port];transport=[transport]>;+g.3gpp.mcptt
      Content-Type: multipart/mixed;boundary=b
      Content-Length: [len]

      --b
      Content-Type: application/sdp

      v=0
      o=- 1 1 IN IP4 [local_ip]
      s=-
      c=IN IP4 [local_ip]
      t=0 0
      m=audio [media_port] RTP/AVP 97
      a=rtpmap:97 AMR-WB/16000/1
      m=application 9 udp MCPTT
      a=fmtp:MCPTT mc_implicit_request;mc_granted

      --b
      Content-Type: application/vnd.3gpp.mcptt-info+xml

      <mcpttinfo><mcptt-Params><session-type>private</session-type></mcptt-Params></mcpttinfo>
      --b
      Content-Type: application/resource-lists+xml

      <resource-lists><list><entry uri="sip:ue1@mcptt.test"/></list></resource-lists>
      --b--

  ]]></send>
  <recv response="100" optional="true"/>
  <recv response="180"/>
  <recv response="200" rrs="true">
    <action><ereg regexp="mc_granted" search_in="msg" check_it="true" assign_to="seen"/></action>
  </recv>
  <send><![CDATA[

      ACK [next_url] SIP/2.0
      Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
      From: <sip:[service]@mcptt.test>;tag=[call_number]
      To: <sip:mcptt-pf@mcptt.test>[peer_tag_param]
      Call-ID: [call_id]
      CSeq: 1 ACK
      Max-Forwards: 70
      Content-Length: 0

  ]]></send>
  <send retrans="500"><![CDATA[

      BYE [next_url] SIP/2.0
      Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
      From: <sip:[service]@mcptt.test>;tag=[call_number]
      To: <sip:mcptt-pf@mcptt.test>[peer_tag_param]
      Call-ID: [call_id]
      CSeq: 2 BYE
      Max-Forwards: 70
      Content-Length: 0

  ]]></send>
  <recv response="200"/>
  <Reference variables="seen"/>
</scenario>
