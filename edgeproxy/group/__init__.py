"""Membership, homes, and what cells say to each other."""
