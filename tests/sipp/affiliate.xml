<?xml version="1.0" encoding="UTF-8"?>
<!-- Affiliation to the yard. Keys: mc (the service), user. -->
<scenario name="affiliate">
  <send retrans="500"><![CDATA[
PUBLISH sip:pf@mcx.example SIP/2.0
Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
Max-Forwards: 70
From: <sip:[user]@ims.example>;tag=[pid]
To: <sip:pf@mcx.example>
Call-ID: [call_id]
CSeq: 1 PUBLISH
P-Asserted-Identity: <sip:[user]@ims.example>
P-Asserted-Service: urn:urn-7:3gpp-service.ims.icsi.[mc]
Event: presence
Expires: 4294967295
Content-Type: multipart/mixed;boundary=part
Content-Length: [len]

--part
Content-Type: application/vnd.3gpp.[mc]-info+xml

<[mc]info xmlns="urn:3gpp:ns:[mc]Info:1.0"><[mc]-Params>
<[mc]-request-uri type="Normal"><[mc]URI>sip:[user]@mcx.example</[mc]URI></[mc]-request-uri>
</[mc]-Params></[mc]info>
--part
Content-Type: application/pidf+xml

<presence xmlns="urn:ietf:params:xml:ns:pidf" xmlns:a="urn:3gpp:ns:[mc]PresInfo:1.0" entity="sip:[user]@mcx.example">
<tuple id="urn:uuid:5d0c3a52-7b1e-4c0a-9f41-2e6a8b7d1c90"><status><a:affiliation group="sip:yard@mcx.example"/></status></tuple>
<a:p-id>1</a:p-id></presence>
--part--
]]></send>
  <recv response="200"/>
</scenario>
