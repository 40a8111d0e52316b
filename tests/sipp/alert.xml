<?xml version="1.0" encoding="UTF-8"?>
<!-- An alert on the yard, or its cancellation. Keys: mc (the service), user, value (true or false). -->
<scenario name="alert">
  <send retrans="500"><![CDATA[
MESSAGE sip:pf@mcx.example SIP/2.0
Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
Max-Forwards: 70
From: <sip:[user]@ims.example>;tag=[pid]
To: <sip:pf@mcx.example>
Call-ID: [call_id]
CSeq: 1 MESSAGE
P-Asserted-Identity: <sip:[user]@ims.example>
P-Asserted-Service: urn:urn-7:3gpp-service.ims.icsi.[mc]
Accept-Contact: *;+g.3gpp.icsi-ref="urn%3Aurn-7%3A3gpp-service.ims.icsi.[mc]";require;explicit
Content-Type: multipart/mixed;boundary=part
Content-Length: [len]

--part
Content-Type: application/vnd.3gpp.[mc]-info+xml

<[mc]info xmlns="urn:3gpp:ns:[mc]Info:1.0"><[mc]-Params>
<[mc]-request-uri type="Normal"><[mc]URI>sip:yard@mcx.example</[mc]URI></[mc]-request-uri>
<alert-ind type="Normal"><[mc]Boolean>[value]</[mc]Boolean></alert-ind>
<[mc]-client-id type="Normal"><[mc]String>urn:uuid:5d0c3a52-7b1e-4c0a-9f41-2e6a8b7d1c90</[mc]String></[mc]-client-id>
</[mc]-Params></[mc]info>
--part
Content-Type: application/vnd.3gpp.[mc]-location-info+xml

<location-info xmlns="urn:3gpp:ns:[mc]LocationInfo:1.0"><Report ReportType="Emergency"><CurrentLocation><CurrentCoordinate>
<longitude type="Normal"><threebytes>106931</threebytes></longitude><latitude type="Normal"><threebytes>4553932</threebytes></latitude>
</CurrentCoordinate></CurrentLocation></Report></location-info>
--part--
]]></send>
  <recv response="200"/>
</scenario>
