# Collects from many agents for Prometheus. docs/deployment.md says how to issue the certificates.
encoding: proto

# Each agent has an authority of its own, so each target has its own files.
targets:
  headend:
    address: headend.example.net:9339
    tls-ca: tls/headend/ca.pem
    tls-cert: tls/headend/collector.pem
    tls-key: tls/headend/collector.key
  egress:
    address: egress.example.net:9339
    tls-ca: tls/egress/ca.pem
    tls-cert: tls/egress/collector.pem
    tls-key: tls/egress/collector.key

# A target that names no subscription gets them all.
subscriptions:
  received:
    paths:
      - /path-segment/srv6/psid[id=*]/counters
      - /path-segment/mpls/psid[id=*]/counters
    stream-mode: sample
    sample-interval: 10s
  sent:
    paths:
      - /path-segment/policy[name=*]/candidate-path[name=*]/segment-list[name=*]/counters
    stream-mode: sample
    sample-interval: 10s
  drops:
    paths:
      - /path-segment/srv6/counters
      - /path-segment/mpls/counters
    stream-mode: sample
    sample-interval: 10s

outputs:
  metrics:
    type: prometheus
    listen: 127.0.0.1:9804
