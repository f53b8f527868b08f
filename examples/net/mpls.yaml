# The same network with labels. They are static, so each node names its next hops.
plane: mpls
nodes:
  pe1:
    address: "pe1.example"
    source: "2001:db8:a::1"
    neighbors:
      n1: {interface: to-n1, address: "fe80::2"}
      s1: {interface: to-s1, address: "fe80::3"}
  n1:
    address: "n1.example"
    neighbors: &both-ends
      pe1: {interface: to-pe1, address: "fe80::1"}
      pe2: {interface: to-pe2, address: "fe80::4"}
  s1:
    address: "s1.example"
    neighbors: *both-ends
  pe2:
    address: "pe2.example"
    source: "2001:db8:c::1"
    neighbors:
      n1: {interface: to-n1, address: "fe80::2"}
      s1: {interface: to-s1, address: "fe80::3"}
tenants:
  red:
    table: 10
    sites:
      pe1: {interfaces: [red], prefixes: [10.1.0.0/24]}
      pe2: {interfaces: [red], prefixes: [10.2.0.0/24]}
paths:
  gold:
    between: [pe1, pe2]
    carries: [red]
    via: {north: [n1], south: [s1]}
    probe: 20ms
    loss: 1s
