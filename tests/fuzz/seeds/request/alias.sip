SUBSCRIBE sip:pf@x SIP/2.0
f: <sip:a@x>;tag=t
t: <sip:pf@x>
i: 7
CSeq: 1 SUBSCRIBE
P-Asserted-Identity: <sip:a@x>
o: presence;id=1
Expires: 4294967295
m: <sip:a@ue>
Record-Route: <sip:p;lr>, <sip:q>
c: application/vnd.3gpp.mcptt-info+xml

<mcpttinfo><mcptt-Params><mcptt-request-uri type="Normal"><mcpttURI>sip:a@x</mcpttURI></mcptt-request-uri><anyExt><request-type>functional-alias-status-determination</request-type></anyExt></mcptt-Params></mcpttinfo>
====
PUBLISH sip:pf@x SIP/2.0
f: <sip:a@x>;tag=t
t: <sip:pf@x>
i: 8
CSeq: 1 PUBLISH
P-Asserted-Identity: <sip:a@x>
o: presence
Expires: 4294967295
c: application/pidf+xml

<presence xmlns:a="urn:3gpp:ns:mcpttPresInfoFA:1.0" entity="sip:a@x"><tuple id="cab"><status><a:functionalAlias functionalAliasID="sip:f@x"/></status></tuple><a:p-id>p&amp;1</a:p-id></presence>
