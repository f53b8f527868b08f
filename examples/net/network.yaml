# Two provider edges, joined through n1 and through s1. See docs/network.md.
nodes:
  pe1: {address: "pe1.example:830", locator: "2001:db8:a::/48", core: [to-n1, to-s1]}
  n1:  {address: "n1.example", locator: "2001:db8:b1::/48", core: [to-pe1, to-pe2]}
  s1:  {locator: "2001:db8:b2::/48", core: [to-pe1, to-pe2]}     # no address: rendered, not applied
  pe2: {address: "pe2.example", locator: "2001:db8:c::/48", core: [to-n1, to-s1]}
tenants:
  red:
    table: 10
    sites:
      pe1: {interfaces: [red], prefixes: [10.1.0.0/24]}
      pe2: {interfaces: [red], prefixes: [10.2.0.0/24]}
paths:
  gold:
    between: [pe1, pe2]                 # both directions, bound to each other
    carries: [red]
    via: {north: [n1], south: [s1]}     # best first; [] is direct
    probe: 20ms                         # STAMP, with gates
    loss: 1s                            # passive loss, counted on every node of the path
    protect: false                      # true: lossless 1+1 over all of `via`
