<!-- The group forwards the first copy of each packet. Replies take the south path, unprotected. -->
<path-segment xmlns="urn:psid-agent:yang:path-segment">
  <dataplane>
    <interface><name>to-server</name></interface>
    <interface><name>to-north</name></interface>
    <interface><name>to-south</name></interface>
  </dataplane>
  <srv6>
    <p-flag-processing>true</p-flag-processing>
    <source-address>2001:db8:c::1</source-address>
    <locator><name>main</name><prefix>2001:db8:c::/48</prefix></locator>
    <local-sid><sid>2001:db8:c:e000::</sid><behavior>end-dt46</behavior></local-sid>
    <psid><id>2001:db8:c:f001::</id><description>by north</description></psid>
    <psid><id>2001:db8:c:f002::</id><description>by south</description></psid>
  </srv6>
  <policy>
    <name>return</name>
    <prefix>192.0.2.0/24</prefix>
    <prefix>2001:db8:1::/64</prefix>
    <candidate-path>
      <name>south</name>
      <segment-list>
        <name>core</name>
        <segment><index>1</index><sid>2001:db8:b2:1::</sid></segment>
        <segment><index>2</index><sid>2001:db8:a:e000::</sid></segment>
      </segment-list>
    </candidate-path>
  </policy>
  <protection-group>
    <name>gold</name>
    <primary>2001:db8:c:f001::</primary>
    <secondary>2001:db8:c:f002::</secondary>
    <mode>lossless</mode>
  </protection-group>
</path-segment>
