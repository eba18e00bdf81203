"""The sequential solver: Helmert-Wolf blocking in one sweep over time, at a cost that grows with the gaps."""
