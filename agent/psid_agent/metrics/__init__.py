"""The Prometheus endpoint. It is imported only when it is asked for."""
