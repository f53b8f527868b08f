<!-- B: the end of the first sub-path, and the start of the second. -->
<path-segment xmlns="urn:psid-agent:yang:path-segment">
  <dataplane>
    <interface><name>to-headend</name></interface>
    <interface><name>to-transit2</name></interface>
  </dataplane>
  <mpls>
    <local-label><label>16002</label><action>pop</action></local-label> <!-- this node -->
    <local-label>
      <label>16003</label><action>swap</action><out-label>16003</out-label>
      <next-hop><interface>to-transit2</interface><address>fe80::3</address></next-hop>
    </local-label>
    <psid><id>15200</id><description>A to B</description></psid>
  </mpls>
  <policy>
    <name>b-to-c</name>
    <binding-sid>24002</binding-sid>
    <candidate-path>
      <name>main</name>
      <segment-list>
        <name>core</name>
        <segment><index>1</index><label>16003</label></segment>
        <psid>15300</psid>
      </segment-list>
    </candidate-path>
  </policy>
</path-segment>
