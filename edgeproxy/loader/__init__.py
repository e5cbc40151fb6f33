"""Finds the installed policies, lists their options, and builds one from the user's values.

It is apart from `placement`, which does no I/O. The simulator, the commands and the policy's
process all use it.
"""
