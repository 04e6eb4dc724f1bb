"""The controller and its cost ledger: no I/O and no clock."""
