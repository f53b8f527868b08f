<!-- A transit node. It can learn the PSIDs because they come from the SRGB. -->
<path-segment xmlns="urn:psid-agent:yang:path-segment">
  <dataplane>
    <interface><name>to-headend</name></interface>
    <interface><name>to-transit2</name></interface>
  </dataplane>
  <mpls>
    <intermediate-processing>true</intermediate-processing>
    <local-label>
      <label>16001</label><action>swap</action><out-label>16001</out-label>
      <next-hop><interface>to-headend</interface><address>fe80::1</address></next-hop>
    </local-label>
    <local-label>
      <label>16004</label><action>swap</action><out-label>16004</out-label>
      <next-hop><interface>to-transit2</interface><address>fe80::3</address></next-hop>
    </local-label>
    <psid><id>20001</id><pool>srgb</pool><learned>true</learned></psid>
    <psid><id>20002</id><pool>srgb</pool><learned>true</learned></psid>
  </mpls>
</path-segment>
