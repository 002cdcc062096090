"""The ledger, which keeps the promise. Its rules and their equations are in docs/traffic.md."""
