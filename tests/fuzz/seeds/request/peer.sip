PUBLISH sip:cf@x SIP/2.0
f: <sip:peer@x>;tag=t
t: <sip:cf@x>
i: 14
CSeq: 1 PUBLISH
P-Asserted-Identity: <sip:peer@x>
o: presence
Expires: 4294967295
c: multipart/mixed;boundary="b"

--b
Content-Type: application/vnd.3gpp.mcptt-info+xml

<mcpttinfo><mcptt-Params><mcptt-request-uri type="Normal"><mcpttURI>sip:g@x</mcpttURI></mcptt-request-uri><mcptt-calling-user-id>sip:b@x</mcptt-calling-user-id></mcptt-Params></mcpttinfo>
--b
Content-Type: application/pidf+xml

<presence xmlns:a="urn:3gpp:ns:mcpttPresInfo:1.0" entity="sip:g@x"><tuple id="sip:b@x"><status><a:affiliation client="c1"/></status></tuple><a:p-id>p&amp;1</a:p-id></presence>
--b--
====
REGISTER sip:pf@x SIP/2.0
f: <sip:core@x>;tag=t
t: <sip:pf@x>
i: 15
CSeq: 1 REGISTER
P-Asserted-Identity: <sip:core@x>
m: <sip:core@x>;expires=600
c: message/sip

REGISTER sip:x SIP/2.0
c: application/vnd.3gpp.mcptt-info+xml

<mcpttinfo><mcptt-Params><mcptt-request-uri type="Normal"><mcpttURI>sip:a@x</mcpttURI></mcptt-request-uri><mcptt-access-token>t</mcptt-access-token></mcptt-Params></mcpttinfo>
