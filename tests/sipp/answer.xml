<?xml version="1.0" encoding="UTF-8"?>
<!-- Answers each MESSAGE with 200, and logs it whole. -->
<scenario name="answer">
  <recv request="MESSAGE">
    <action>
      <ereg regexp=".*" search_in="msg" assign_to="whole"/>
      <log message="[$whole]====="/>
    </action>
  </recv>
  <send><![CDATA[
SIP/2.0 200 OK
[last_Via:]
[last_From:]
[last_To:];tag=[pid]
[last_Call-ID:]
[last_CSeq:]
Content-Length: 0

]]></send>
</scenario>
