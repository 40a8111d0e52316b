SUBSCRIBE sip:pf@x SIP/2.0
f: <sip:a@x>;tag=t
t: <sip:pf@x>
i: 4
CSeq: 1 SUBSCRIBE
P-Asserted-Identity: <sip:a@x>
o: presence;id=1
Expires: 4294967295
m: <sip:a@ue>
Record-Route: <sip:p;lr>, <sip:q>
c: application/vnd.3gpp.mcptt-info+xml

<mcpttinfo><mcptt-Params><mcptt-request-uri type="Normal"><mcpttURI>sip:a@x</mcpttURI></mcptt-request-uri></mcptt-Params></mcpttinfo>
====
SUBSCRIBE sip:pf@x SIP/2.0
f: <sip:b@x>;tag=t
t: <sip:pf@x>
i: 5
CSeq: 1 SUBSCRIBE
P-Asserted-Identity: <sip:b@x>
o: presence;id=1
Expires: 4294967295
m: <sip:a@ue>
Record-Route: <sip:p;lr>, <sip:q>
c: application/vnd.3gpp.mcptt-info+xml

<mcpttinfo><mcptt-Params><mcptt-request-uri type="Normal"><mcpttURI>sip:g@x</mcpttURI></mcptt-request-uri></mcptt-Params></mcpttinfo>
====
PUBLISH sip:pf@x SIP/2.0
f: <sip:a@x>;tag=t
t: <sip:pf@x>
i: 6
CSeq: 1 PUBLISH
P-Asserted-Identity: <sip:a@x>
o: presence
Expires: 4294967295
c: application/pidf+xml

<presence xmlns:a="urn:3gpp:ns:mcpttPresInfo:1.0" entity="sip:a@x"><tuple id="cab"><status><a:affiliation group="sip:g@x"/></status></tuple><a:p-id>p&amp;1</a:p-id></presence>
