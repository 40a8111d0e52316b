MESSAGE sip:pf@x SIP/2.0
f: <sip:a@x>;tag=t
t: <sip:pf@x>
i: 9
CSeq: 1 MESSAGE
P-Asserted-Identity: <sip:a@x>
c: application/vnd.3gpp.mcptt-location-info+xml

<?xml version="1.0"?><location-info><Report ReportType="Emergency"><CurrentLocation><CurrentCoordinate><longitude><threebytes>186413</threebytes></longitude><latitude>4660337</latitude><anyExt><altitude>12</altitude><horizontalaccuracy>10</horizontalaccuracy></anyExt></CurrentCoordinate><anyExt><BearingAndSpeed>311300A000FFFF</BearingAndSpeed><locTimestamp>2024-10-04T00:00:01Z</locTimestamp></anyExt></CurrentLocation></Report></location-info>
====
MESSAGE sip:pf@x SIP/2.0
f: <sip:b@x>;tag=t
t: <sip:pf@x>
i: 10
CSeq: 1 MESSAGE
P-Asserted-Identity: <sip:b@x>
c: multipart/mixed;boundary="b"

--b
Content-Type: application/vnd.3gpp.mcptt-location-info+xml

<location-info><Request RequestId="r1"/></location-info>
--b
Content-Type: application/resource-lists+xml

<resource-lists><list><entry uri="sip:a@x"/></list></resource-lists>
--b--
====
MESSAGE sip:pf@x SIP/2.0
f: <sip:a@x>;tag=t
t: <sip:pf@x>
i: 11
CSeq: 1 MESSAGE
P-Asserted-Identity: <sip:a@x>
c: application/vnd.3gpp.mcptt-location-info+xml

<?xml version="1.0"?><location-info><Report ReportType="Emergency" ReportID="1"><CurrentLocation><CurrentCoordinate><longitude><threebytes>186413</threebytes></longitude><latitude>4660437</latitude><anyExt><altitude>12</altitude><horizontalaccuracy>10</horizontalaccuracy></anyExt></CurrentCoordinate><anyExt><BearingAndSpeed>311300A000FFFF</BearingAndSpeed><locTimestamp>2024-10-04T00:00:01Z</locTimestamp></anyExt></CurrentLocation></Report></location-info>
