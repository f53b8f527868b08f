"""What talks to agents from outside."""
