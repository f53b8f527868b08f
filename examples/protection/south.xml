<!-- A transit node. It knows nothing of what the two ends do. -->
<path-segment xmlns="urn:psid-agent:yang:path-segment">
  <dataplane>
    <interface><name>to-headend</name></interface>
    <interface><name>to-egress</name></interface>
  </dataplane>
  <srv6>
    <p-flag-processing>true</p-flag-processing>
    <locator><name>main</name><prefix>2001:db8:b2::/48</prefix></locator>
    <local-sid><sid>2001:db8:b2:1::</sid><behavior>end</behavior></local-sid>
  </srv6>
</path-segment>
