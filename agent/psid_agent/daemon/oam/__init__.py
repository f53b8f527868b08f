"""Ping and trace along segment lists, and the responder to LSP ping."""
