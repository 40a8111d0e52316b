MESSAGE sip:pf@x SIP/2.0
f: <sip:b@x>;tag=t
t: <sip:pf@x>
i: 12
CSeq: 1 MESSAGE
P-Asserted-Identity: <sip:b@x>
c: application/vnd.3gpp.mcptt-location-info+xml

<?xml version="1.0"?><location-info><Report ReportType="Emergency"><CurrentLocation><CurrentCoordinate><longitude><threebytes>186413</threebytes></longitude><latitude>4660337</latitude><anyExt><altitude>12</altitude><horizontalaccuracy>10</horizontalaccuracy></anyExt></CurrentCoordinate><anyExt><BearingAndSpeed>311300A000FFFF</BearingAndSpeed><locTimestamp>2024-10-04T00:00:01Z</locTimestamp></anyExt></CurrentLocation></Report></location-info>
====
MESSAGE sip:pf@x SIP/2.0
f: <sip:a@x>;tag=t
t: <sip:pf@x>
i: 13
CSeq: 1 MESSAGE
P-Asserted-Identity: <sip:a@x>
a: *;+g.3gpp.icsi-ref="urn%3Aurn-7%3A3gpp-service.ims.icsi.mcptt"
c: multipart/mixed;boundary="b"

--b
Content-Type: application/vnd.3gpp.mcptt-info+xml

<mcpttinfo><mcptt-Params><mcptt-request-uri type="Normal"><mcpttURI>sip:g@x</mcpttURI></mcptt-request-uri><anyExt><adhoc-alert-ind>true</adhoc-alert-ind><call-participants-criterias>radius:500,area:z,speed:1-300,heading:200-300</call-participants-criterias></anyExt></mcptt-Params></mcpttinfo>
--b
Content-Type: application/vnd.3gpp.mcptt-location-info+xml

<?xml version="1.0"?><location-info><Report ReportType="Emergency"><CurrentLocation><CurrentCoordinate><longitude><threebytes>186413</threebytes></longitude><latitude>4660337</latitude><anyExt><altitude>12</altitude><horizontalaccuracy>10</horizontalaccuracy></anyExt></CurrentCoordinate><anyExt><BearingAndSpeed>311300A000FFFF</BearingAndSpeed><locTimestamp>2024-10-04T00:00:01Z</locTimestamp></anyExt></CurrentLocation></Report></location-info>
--b--
