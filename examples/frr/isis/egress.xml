<!-- Beside ../egress.conf. IS-IS carries the locator, and the agent runs the SIDs. -->
<path-segment xmlns="urn:psid-agent:yang:path-segment">
  <dataplane>
    <interface><name>to-north</name></interface>
    <interface><name>to-south</name></interface>
    <interface><name>to-server</name></interface>
  </dataplane>
  <srv6>
    <p-flag-processing>true</p-flag-processing>
    <locator><name>main</name><prefix>2001:db8:c::/48</prefix></locator>
    <local-sid><sid>2001:db8:c:e000::</sid><behavior>end-dt46</behavior></local-sid>
    <psid><id>2001:db8:c:ff01::</id><locator>main</locator><description>north</description></psid>
    <psid><id>2001:db8:c:ff02::</id><locator>main</locator><description>south</description></psid>
  </srv6>
</path-segment>
