<?xml version="1.0" encoding="UTF-8"?>
<scenario name="Rings, and answers a call from ue0">
  <recv request="INVITE">
    <action><ereg regexp="sip:ue0@mcptt.test./mcpttURI../mcptt-calling-user-id" search_in="msg" check_it="true" assign_to="seen"/></action>
  </recv>
  <send><![CDATA[

      SIP/2.0 180 Ringing
      [last_Via:]
      [last_From:]
      [last_To:];tag=[call_number]
      [last_Call-ID:]
      [last_CSeq:]
      Contact: <sip:[service]@[local_ip]:[local_port];transport=[transport]>;+g.3gpp.mcptt
      Content-Length: 0

  ]]></send>
  <send retrans="500"><![CDATA[

      SIP/2.0 200 OK
      [last_Via:]
      [last_From:]
      [last_To:];tag=[call_number]
      [last_Call-ID:]
      [last_CSeq:]
      Contact: <sip:[service]@[local_ip]:[local_port];transport=[transport]>;+g.3gpp.mcptt
      Content-Type: application/sdp
      Content-Length: [len]

      v=0
      o=- 1 1 IN IP4 [local_ip]
      s=-
      c=IN IP4 [local_ip]
      t=0 0
      m=audio [media_port] RTP/AVP 97
      a=rtpmap:97 AMR-WB/16000/1
      m=application 9 udp MCPTT
      a=fmtp:MCPTT mc_queueing

  ]]></send>
  <recv request="ACK"/>
  <recv request="BYE"/>
  <send><![CDATA[

      SIP/2.0 200 OK
      [last_Via:]
      [last_From:]
      [last_To:]
      [last_Call-ID:]
      [last_CSeq:]
      Content-Length: 0

  ]]></send>
  <Reference variables="seen"/>
</scenario>
