<!-- D: the end of the third sub-path, and of the whole path. -->
<path-segment xmlns="urn:psid-agent:yang:path-segment">
  <dataplane>
    <interface><name>to-transit2</name></interface>
    <interface><name>to-server</name></interface>
  </dataplane>
  <mpls>
    <local-label><label>16004</label><action>pop</action></local-label> <!-- this node -->
    <psid><id>15400</id><description>A to D</description></psid>
    <psid><id>15401</id><description>C to D</description></psid>
  </mpls>
</path-segment>
