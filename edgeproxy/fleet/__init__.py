"""The registry that the groups of a fleet share.

With none configured there is none. aiocache's memory backend could tell a cell nothing new, and
siblings pass on plans and purges themselves.
"""
