<!-- The headend is 16001 and the egress 16004. Two policies share one segment list. -->
<path-segment xmlns="urn:psid-agent:yang:path-segment">
  <dataplane>
    <interface><name>to-client</name></interface>
    <interface><name>to-transit1</name></interface>
  </dataplane>
  <mpls>
    <local-label><label>16001</label><action>pop</action></local-label> <!-- this node -->
    <local-label>
      <label>16004</label><action>swap</action><out-label>16004</out-label>
      <next-hop><interface>to-transit1</interface><address>fe80::2</address></next-hop>
    </local-label>
    <psid><id>15001</id><description>return, from egress</description></psid>
  </mpls>
  <policy>
    <name>gold</name>
    <prefix>198.51.100.10/32</prefix>
    <prefix>2001:db8:2::10/128</prefix>
    <candidate-path>
      <name>main</name>
      <segment-list>
        <name>core</name>
        <segment><index>1</index><label>16004</label></segment>
        <psid>20001</psid>
      </segment-list>
    </candidate-path>
  </policy>
  <policy>
    <name>bronze</name>
    <prefix>198.51.100.0/24</prefix>
    <prefix>2001:db8:2::/64</prefix>
    <candidate-path>
      <name>main</name>
      <segment-list>
        <name>core</name>
        <segment><index>1</index><label>16004</label></segment>
        <psid>20002</psid>
      </segment-list>
    </candidate-path>
  </policy>
</path-segment>
