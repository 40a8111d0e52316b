<?xml version="1.0" encoding="UTF-8"?>
<!-- A location report. Keys: mc (the service), user, value (the latitude code). -->
<scenario name="report">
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
Content-Type: application/vnd.3gpp.[mc]-location-info+xml
Content-Length: [len]

<location-info xmlns="urn:3gpp:ns:[mc]LocationInfo:1.0"><Report ReportType="NonEmergency"><CurrentLocation><CurrentCoordinate>
<longitude type="Normal"><threebytes>106931</threebytes></longitude><latitude type="Normal"><threebytes>[value]</threebytes></latitude>
</CurrentCoordinate></CurrentLocation></Report></location-info>
]]></send>
  <recv response="200"/>
</scenario>
