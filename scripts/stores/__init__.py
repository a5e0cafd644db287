"""Makes the stores that the upgrade tests open. `scripts/make-stores` runs it."""
