<!-- The egress allocates a PSID for each path that ends here, and sends the replies back. -->
<path-segment xmlns="urn:psid-agent:yang:path-segment">
  <dataplane>
    <interface><name>to-transit2</name></interface>
    <interface><name>to-server</name></interface>
  </dataplane>
  <srv6>
    <p-flag-processing>true</p-flag-processing>
    <source-address>2001:db8:c::1</source-address>
    <locator><name>main</name><prefix>2001:db8:c::/48</prefix></locator>
    <local-sid><sid>2001:db8:c:e000::</sid><behavior>end-dt46</behavior></local-sid>
    <psid>
      <id>2001:db8:c:f001::</id>
      <locator>main</locator>
      <description>gold, from headend</description>
    </psid>
    <psid>
      <id>2001:db8:c:f002::</id>
      <locator>main</locator>
      <description>bronze, from headend</description>
    </psid>
  </srv6>
  <policy>
    <name>return</name>
    <color>100</color>
    <endpoint>2001:db8:a::1</endpoint>
    <prefix>192.0.2.0/24</prefix>
    <prefix>2001:db8:1::/64</prefix>
    <candidate-path>
      <name>main</name>
      <segment-list>
        <name>core</name>
        <segment><index>1</index><sid>2001:db8:b2:1::</sid></segment>
        <segment><index>2</index><sid>2001:db8:b1:1::</sid></segment>
        <segment><index>3</index><sid>2001:db8:a:e000::</sid></segment>
        <psid>2001:db8:a:f001::</psid>
      </segment-list>
    </candidate-path>
  </policy>
</path-segment>
