"""A purge from the operator's order to the last file, in this cell, its group and the fleet.

It lies below `fetch`, which checks a sibling's copy against purges that the sibling has missed.
"""
