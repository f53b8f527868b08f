"""What the tests are built from: real agents, wires and documents."""
