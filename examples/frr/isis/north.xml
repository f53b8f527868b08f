<!-- Beside ../north.conf. IS-IS carries the locator, and the agent runs the SIDs. -->
<path-segment xmlns="urn:psid-agent:yang:path-segment">
  <dataplane>
    <interface><name>to-headend</name></interface>
    <interface><name>to-egress</name></interface>
  </dataplane>
  <srv6>
    <locator><name>main</name><prefix>2001:db8:b1::/48</prefix></locator>
    <local-sid><sid>2001:db8:b1:e001::</sid><behavior>end</behavior></local-sid>
  </srv6>
</path-segment>
