<!-- A transit node. It has learned the PSIDs, and counts them as they pass. -->
<path-segment xmlns="urn:psid-agent:yang:path-segment">
  <dataplane>
    <interface><name>to-transit1</name></interface>
    <interface><name>to-egress</name></interface>
  </dataplane>
  <srv6>
    <p-flag-processing>true</p-flag-processing>
    <intermediate-processing>true</intermediate-processing>
    <locator><name>main</name><prefix>2001:db8:b2::/48</prefix></locator>
    <local-sid><sid>2001:db8:b2:1::</sid><behavior>end</behavior></local-sid>
    <psid><id>2001:db8:a:f001::</id><learned>true</learned></psid>
    <psid><id>2001:db8:c:f001::</id><learned>true</learned></psid>
    <psid><id>2001:db8:c:f002::</id><learned>true</learned></psid>
  </srv6>
</path-segment>
