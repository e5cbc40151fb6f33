"""Finds the installed policies, lists their options, and builds one from the user's values."""
