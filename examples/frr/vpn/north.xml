<!-- This node needs no agent. The file tells the validator whose locator this is. -->
<path-segment xmlns="urn:psid-agent:yang:path-segment">
  <srv6>
    <locator><name>main</name><prefix>2001:db8:b1::/48</prefix><external>true</external></locator>
  </srv6>
</path-segment>
