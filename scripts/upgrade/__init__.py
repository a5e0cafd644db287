"""Upgrading from release 1, with its real programs. `scripts/test-upgrade` runs it."""
