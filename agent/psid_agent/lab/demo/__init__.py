"""`psid demo`: one module for each scenario, and the stage that they play on."""
