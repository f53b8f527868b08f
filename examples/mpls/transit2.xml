<!-- It pops the egress's label, so the PSID arrives there on top. -->
<path-segment xmlns="urn:psid-agent:yang:path-segment">
  <dataplane>
    <interface><name>to-transit1</name></interface>
    <interface><name>to-egress</name></interface>
  </dataplane>
  <mpls>
    <intermediate-processing>true</intermediate-processing>
    <local-label>
      <label>16001</label><action>swap</action><out-label>16001</out-label>
      <next-hop><interface>to-transit1</interface><address>fe80::2</address></next-hop>
    </local-label>
    <local-label> <!-- as the penultimate hop -->
      <label>16004</label><action>pop</action>
      <next-hop><interface>to-egress</interface><address>fe80::4</address></next-hop>
    </local-label>
    <psid><id>20001</id><pool>srgb</pool><learned>true</learned></psid>
    <psid><id>20002</id><pool>srgb</pool><learned>true</learned></psid>
  </mpls>
</path-segment>
