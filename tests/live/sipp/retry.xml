<?xml version="1.0" encoding="UTF-8"?>
<scenario name="RFC 4412 section 7.2: 417, then a value that is understood">
  <send retrans="500"><![CDATA[
    INVITE sip:bob@example.com SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
    Max-Forwards: 70
    From: <sip:alice@example.com>;tag=[call_number]
    To: <sip:bob@example.com>
    Call-ID: [call_id]
    CSeq: 1 INVITE
    Require: resource-priority
    Resource-Priority: dsn.flash
    Contact: <sip:alice@[local_ip]:[local_port]>
    Content-Length: 0

  ]]></send>
  <recv response="100" optional="true"/>
  <recv response="417">
    <action>
      <ereg regexp="q735\.0, q735\.1, q735\.2, q735\.3, q735\.4" search_in="hdr"
            header="Accept-Resource-Priority:" check_it="true" assign_to="seen"/>
    </action>
  </recv>
  <send><![CDATA[
    ACK sip:bob@example.com SIP/2.0
    [last_Via:]
    Max-Forwards: 70
    From: <sip:alice@example.com>;tag=[call_number]
    [last_To:]
    Call-ID: [call_id]
    CSeq: 1 ACK
    Content-Length: 0

  ]]></send>
  <send retrans="500"><![CDATA[
    INVITE sip:bob@example.com SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
    Max-Forwards: 70
    From: <sip:alice@example.com>;tag=[call_number]
    To: <sip:bob@example.com>
    Call-ID: [call_id]
    CSeq: 2 INVITE
    Require: resource-priority
    Resource-Priority: q735.3
    Contact: <sip:alice@[local_ip]:[local_port]>
    Content-Length: 0

  ]]></send>
  <recv response="100" optional="true"/>
  <recv response="180" optional="true"/>
  <recv response="200" rrs="true">
    <action>
      <ereg regexp="q735\.3" search_in="hdr" header="X-Received-Priority:" check_it="true"
            assign_to="seen"/>
    </action>
  </recv>
  <send><![CDATA[
    ACK [next_url] SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
    [routes]
    Max-Forwards: 70
    From: <sip:alice@example.com>;tag=[call_number]
    [last_To:]
    Call-ID: [call_id]
    CSeq: 2 ACK
    Content-Length: 0

  ]]></send>
  <send retrans="500"><![CDATA[
    BYE [next_url] SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
    [routes]
    Max-Forwards: 70
    From: <sip:alice@example.com>;tag=[call_number]
    [last_To:]
    Call-ID: [call_id]
    CSeq: 3 BYE
    Content-Length: 0

  ]]></send>
  <recv response="200"/>
  <Reference variables="seen"/>
</scenario>
