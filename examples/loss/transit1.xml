<!-- A transit node that counts the periods too, which shows on which side a loss lies. -->
<path-segment xmlns="urn:psid-agent:yang:path-segment">
  <dataplane>
    <interface><name>to-headend</name></interface>
    <interface><name>to-transit2</name></interface>
  </dataplane>
  <srv6>
    <p-flag-processing>true</p-flag-processing>
    <intermediate-processing>true</intermediate-processing>
    <locator><name>main</name><prefix>2001:db8:b1::/48</prefix></locator>
    <local-sid><sid>2001:db8:b1:1::</sid><behavior>end</behavior></local-sid>
    <psid>
      <id>2001:db8:c:f001::</id>
      <learned>true</learned>
      <alternate-psid>2001:db8:c:f002::</alternate-psid>
      <marking-period>500</marking-period>
    </psid>
    <psid><id>2001:db8:c:f002::</id><learned>true</learned></psid>
  </srv6>
</path-segment>
