<!-- Both PSIDs are in the table, and the first names the second. -->
<path-segment xmlns="urn:psid-agent:yang:path-segment">
  <dataplane>
    <interface><name>to-transit2</name></interface>
    <interface><name>to-server</name></interface>
  </dataplane>
  <srv6>
    <p-flag-processing>true</p-flag-processing>
    <locator><name>main</name><prefix>2001:db8:c::/48</prefix></locator>
    <local-sid><sid>2001:db8:c:e000::</sid><behavior>end-dt46</behavior></local-sid>
    <psid>
      <id>2001:db8:c:f001::</id>
      <alternate-psid>2001:db8:c:f002::</alternate-psid>
      <marking-period>500</marking-period>
    </psid>
    <psid><id>2001:db8:c:f002::</id></psid>
  </srv6>
</path-segment>
