<!-- The egress allocates a PSID for each path that ends here, and sends the replies back. -->
<path-segment xmlns="urn:psid-agent:yang:path-segment">
  <dataplane>
    <interface><name>to-transit2</name></interface>
    <interface><name>to-server</name></interface>
  </dataplane>
  <mpls>
    <local-label><label>16004</label><action>pop</action></local-label> <!-- this node -->
    <local-label>
      <label>16001</label><action>swap</action><out-label>16001</out-label>
      <next-hop><interface>to-transit2</interface><address>fe80::3</address></next-hop>
    </local-label>
    <psid><id>20001</id><pool>srgb</pool><description>gold, from headend</description></psid>
    <psid><id>20002</id><pool>srgb</pool><description>bronze, from headend</description></psid>
  </mpls>
  <policy>
    <name>return</name>
    <prefix>192.0.2.0/24</prefix>
    <prefix>2001:db8:1::/64</prefix>
    <candidate-path>
      <name>main</name>
      <segment-list>
        <name>core</name>
        <segment><index>1</index><label>16001</label></segment>
        <psid>15001</psid>
      </segment-list>
    </candidate-path>
  </policy>
</path-segment>
