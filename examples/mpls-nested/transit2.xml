<!-- C: the end of the second sub-path, and the start of the third. -->
<path-segment xmlns="urn:psid-agent:yang:path-segment">
  <dataplane>
    <interface><name>to-transit1</name></interface>
    <interface><name>to-egress</name></interface>
  </dataplane>
  <mpls>
    <local-label><label>16003</label><action>pop</action></local-label> <!-- this node -->
    <local-label>
      <label>16004</label><action>swap</action><out-label>16004</out-label>
      <next-hop><interface>to-egress</interface><address>fe80::4</address></next-hop>
    </local-label>
    <psid><id>15300</id><description>B to C</description></psid>
  </mpls>
  <policy>
    <name>c-to-d</name>
    <binding-sid>24003</binding-sid>
    <candidate-path>
      <name>main</name>
      <segment-list>
        <name>core</name>
        <segment><index>1</index><label>16004</label></segment>
        <psid>15401</psid>
      </segment-list>
    </candidate-path>
  </policy>
</path-segment>
