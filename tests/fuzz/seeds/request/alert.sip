PUBLISH sip:pf@x SIP/2.0
f: <sip:b@x>;tag=t
t: <sip:pf@x>
i: 1
CSeq: 1 PUBLISH
P-Asserted-Identity: <sip:b@x>
o: presence
Expires: 4294967295
c: application/pidf+xml

<presence xmlns:a="urn:3gpp:ns:mcpttPresInfo:1.0" entity="sip:b@x"><tuple id="cab"><status><a:affiliation group="sip:g@x"/></status></tuple><a:p-id>p&amp;1</a:p-id></presence>
====
MESSAGE sip:pf@x SIP/2.0
f: <sip:a@x>;tag=t
t: <sip:pf@x>
i: 2
CSeq: 1 MESSAGE
P-Asserted-Identity: <sip:a@x>
a: *;+g.3gpp.icsi-ref="urn%3Aurn-7%3A3gpp-service.ims.icsi.mcptt"
c: multipart/mixed;boundary="b"

--b
Content-Type: application/vnd.3gpp.mcptt-info+xml

<mcpttinfo><mcptt-Params><mcptt-request-uri type="Normal"><mcpttURI>sip:g@x</mcpttURI></mcptt-request-uri><alert-ind>true</alert-ind><mcptt-client-id>cab</mcptt-client-id></mcptt-Params></mcpttinfo>
--b
Content-Type: application/vnd.3gpp.mcptt-location-info+xml

<?xml version="1.0"?><location-info><Report ReportType="Emergency"><CurrentLocation><CurrentCoordinate><longitude><threebytes>186413</threebytes></longitude><latitude>4660337</latitude><anyExt><altitude>12</altitude><horizontalaccuracy>10</horizontalaccuracy></anyExt></CurrentCoordinate><anyExt><BearingAndSpeed>311300A000FFFF</BearingAndSpeed><locTimestamp>2024-10-04T00:00:01Z</locTimestamp></anyExt></CurrentLocation></Report></location-info>
--b--
====
MESSAGE sip:pf@x SIP/2.0
f: <sip:a@x>;tag=t
t: <sip:pf@x>
i: 3
CSeq: 1 MESSAGE
P-Asserted-Identity: <sip:a@x>
a: *;+g.3gpp.icsi-ref="urn%3Aurn-7%3A3gpp-service.ims.icsi.mcptt"
c: application/vnd.3gpp.mcptt-info+xml

<mcpttinfo><mcptt-Params><mcptt-request-uri type="Normal"><mcpttURI>sip:g@x</mcpttURI></mcptt-request-uri><alert-ind>0</alert-ind><emergency-ind>false</emergency-ind></mcptt-Params></mcpttinfo>
